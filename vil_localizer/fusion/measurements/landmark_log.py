"""Tracks that the filter has used, kept while their clones live, to be matched with a cloud.

An update takes from a track only what does not depend on its point. Where that point lies is still
unused, so each landmark is marked as new exactly once.
"""

import numpy as np

from ..._types import Array
from ...geometry import (
    Observations,
    Rig,
    observations_without_priors,
    positions_and_covariances,
    starts_of,
    triangulate,
)
from ...messages import WindowLandmarks

_MAX_RELATIVE_SIGMA = 0.04
_MAX_LANDMARKS = 600


class LandmarkLog:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._count = self._offered = 0
        self._table: list[Array] = [
            np.empty(0, np.int64),
            np.empty(0, np.int64),
            np.empty((0, 2)),
            np.empty((0, 2, 2)),
        ]

    def add(self, observations: Observations, weights: Array) -> None:
        """`weights` are those with which the tracks entered the filter."""
        owners = np.repeat(np.arange(len(weights)), np.diff(observations.starts))
        roots = observations.weights * np.sqrt(weights[owners, None, None])
        rows = (self._count + owners, observations.views, observations.normalized, roots)
        kept = weights[owners] > 0
        self._table = [
            np.concatenate([old, new[kept]]) for old, new in zip(self._table, rows, strict=True)
        ]
        self._count += len(weights)

    def drop_oldest(self) -> None:
        self._table[1] = self._table[1] - len(self._rig.cameras)
        self._keep(self._table[1] >= 0)

    def offer(self, rig: Rig, clones: Array) -> WindowLandmarks:
        """The latest landmarks that are sharp enough to be placed on a surface."""
        views = rig.camera_poses(clones)
        positions, covariances = positions_and_covariances(
            triangulate(self._observations(), views), views
        )
        starts = starts_of(self._table[0])
        distances = np.linalg.norm(positions - views[self._table[1][starts[:-1]], :3, 3], axis=1)
        sharp = np.trace(covariances, axis1=1, axis2=2) < (_MAX_RELATIVE_SIGMA * distances) ** 2
        sharp &= np.diff(starts) >= 2
        sharp &= np.cumsum(sharp[::-1])[::-1] <= _MAX_LANDMARKS
        self._keep(np.repeat(sharp, np.diff(starts)))
        ids, views, normalized, weights = self._table
        starts, offered, self._offered = starts_of(ids), self._offered, self._count
        return WindowLandmarks(
            positions[sharp],
            ids[starts[:-1]] >= offered,
            np.diff(starts),
            views,
            normalized,
            weights,
        )

    def _observations(self) -> Observations:
        return observations_without_priors(starts_of(self._table[0]), *self._table[1:])

    def _keep(self, rows: Array) -> None:
        self._table = [column[rows] for column in self._table]
