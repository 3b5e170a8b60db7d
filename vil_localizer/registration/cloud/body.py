"""The window's landmarks as one body that bends in a few known ways.

Landmarks do not err one by one. An error of scale, or of a tenth of a degree between two keyframes,
moves a whole far wall by decimetres. The filter's covariance says how large such errors may be, so
its principal effects on the landmarks are unknowns of the adjustment, beside the pose.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._base import Array
from ...geometry import (
    PointRows,
    observations_without_priors,
    positions_and_covariances,
    triangulate,
)
from ...messages import LocalWindow
from ..view import mirrored_attitude

MIN_LANDMARKS = 25
_WINDOW_MODES = 10
# What the filter does not know of: an error of scale, and a bias of every depth, in its sigmas.
_SCALE_SIGMA = 0.005
_DEPTH_BIAS = 0.4
# Landmarks this near each other, in units of the body's range, lie on one thing and err together.
_PATCH = 0.12
_PATCH_CORRELATION = 0.2
# A landmark whose sigma is this share of its distance is often tied to the wrong surface.
_BLURRED = 0.03


@lru_cache(maxsize=1)  # a fit asks for the body, and then for its lens's share
def triangulated(window: LocalWindow) -> PointRows:
    seen = window.landmarks
    starts = np.append(0, np.cumsum(seen.counts))
    observations = observations_without_priors(starts, seen.views, *seen.as_bearings())
    return triangulate(observations, window.views)


@dataclass(frozen=True, eq=False)
class Body:
    """In the frame of the newest camera."""

    places: Array
    covariances: Array
    modes: Array  # (n, 3, modes): how a sigma of each moves the landmarks
    by_clones: Array  # (modes, 6 clones): each mode's value from the twists of the clones
    shares: Array  # of an independent measurement, for each landmark
    range: float  # the median distance
    attitude: Array  # the camera's rotation in a level frame

    @classmethod
    def rigid(cls, places: Array, covariances: Array) -> "Body":
        distance = float(np.median(np.linalg.norm(places, axis=1)))
        gaps2 = _squared_gaps(places)
        crowds = np.exp(-0.5 * gaps2 / (_PATCH * distance) ** 2).sum(axis=1)
        shares = 1 / (1 + _PATCH_CORRELATION * (crowds - 1))
        relative2 = np.trace(covariances, axis1=1, axis2=2) / (places**2).sum(axis=1).clip(1e-9)
        shares /= 1 + relative2 / _BLURRED**2
        no_modes = np.empty((len(places), 3, 0)), np.empty((0, 0))
        return cls(places, covariances, *no_modes, shares, distance, np.eye(3))

    @classmethod
    def of_window(cls, window: LocalWindow) -> "Body":
        rows, views = triangulated(window), window.views
        places, covariances = positions_and_covariances(rows, views)
        R, centre = window.T_world_camera[:3, :3], window.T_world_camera[:3, 3]
        body = replace(cls.rigid((places - centre) @ R, R.T @ covariances @ R), attitude=R)

        # A landmark follows each view by that view's share of its information.
        count, clones, seeing = len(places), len(window.poses), rows.views >= 0
        owners = np.repeat(np.arange(count), np.diff(rows.starts))[seeing]
        by_pose = rows.by_pose[seeing]
        keys = owners * clones + rows.views[seeing] // (len(views) // clones)
        pulls = np.zeros((count * clones, 3, 6))
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        pulls[keys[firsts]] = np.add.reduceat(by_pose[:, 3:, None] * by_pose[:, None], firsts)
        moves = (R.T @ covariances)[:, None] @ pulls.reshape(count, clones, 3, 6)
        moves[:, -1] -= moves.sum(axis=1)  # the body's frame moves with the newest clone
        size = 6 * clones + 6
        return body._bent_by(
            moves.transpose(0, 2, 1, 3).reshape(count, 3, -1),
            window.covariance.reshape(size, size)[6:, 6:],
        )

    def _bent_by(self, by_twists: Array, covariance: Array) -> "Body":
        distances = np.linalg.norm(self.places, axis=1)
        scaled = (by_twists / distances[:, None, None]).reshape(-1, len(covariance))
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        effects = scaled @ root
        strengths, mixes = np.linalg.eigh(effects.T @ effects)
        kept = np.flatnonzero(strengths > 1e-9 * len(distances))[-_WINDOW_MODES:]
        by_clones = (effects @ mixes[:, kept] / strengths[kept]).T @ scaled
        rays = self.places / distances[:, None]
        along = np.einsum("nij,nj->ni", self.covariances, rays)
        deeper = along / np.sqrt((along * rays).sum(axis=1, keepdims=True))
        unknown = np.stack([_SCALE_SIGMA * self.places, _DEPTH_BIAS * deeper], axis=2)
        modes = np.concatenate([by_twists @ (root @ mixes[:, kept]), unknown], axis=2)
        return replace(self, modes=modes, by_clones=by_clones)

    def __len__(self) -> int:
        return len(self.places)

    def thinned(self, count: int) -> "Body":
        """Crowded landmarks go first, and those that stay stand for them."""
        if len(self) <= count:
            return self
        marks = np.cumsum(self.shares) * count / self.shares.sum()
        rows, repeats = np.unique(
            np.searchsorted(marks, np.arange(count) + 0.5), return_counts=True
        )
        shares = np.minimum(repeats * self.shares.sum() / count, 1.0)
        kept = self.places[rows], self.covariances[rows], self.modes[rows]
        return Body(*kept, self.by_clones, shares, self.range, self.attitude)

    def mirrored(self) -> "Body":
        flip = np.array([-1.0, 1.0, 1.0])
        return replace(
            self,
            places=self.places * flip,
            covariances=self.covariances * np.outer(flip, flip),
            modes=self.modes * flip[:, None],
            attitude=mirrored_attitude(self.attitude),
        )


def _squared_gaps(places: Array) -> Array:
    squares = (places**2).sum(axis=1)
    return squares[:, None] + squares - 2 * places @ places.T
