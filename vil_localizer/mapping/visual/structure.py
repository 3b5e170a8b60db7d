"""Multi-view tracks to triangulated points, with wrong observations removed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ...geometry import (
    PRIOR_ROWS,
    cross_rows,
    observations_without_priors,
    positions_and_covariances,
    starts_of,
    triangulate,
)
from ..free_space import SeenSurfaces
from .views import View

_PRUNING_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class TrackTable:
    """A row for each observation, sorted by track."""

    labels: Array
    keypoints: Array  # index into all views' keypoints, laid end to end
    views: Array
    bearings: Array
    weights: Array  # into pixels of the keypoint's own pyramid level

    def radians_a_pixel(self) -> Array:
        return np.linalg.norm(cross_rows(self.weights[:, 0], self.weights[:, 1]), axis=1) ** -0.5

    def starts(self) -> Array:
        return starts_of(self.labels)

    def select(self, rows: Array) -> "TrackTable":
        """These observations, less any that is left alone in its track."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        rows = rows[np.bincount(self.labels[rows])[self.labels[rows]] >= 2]
        return replace(self, **{key: value[rows] for key, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Structure:
    tracks: TrackTable
    positions: Array
    covariances: Array  # for a noise of one pixel
    errors_px: Array  # of each observation

    @property
    def owners(self) -> Array:
        """The point of each observation."""
        return np.repeat(np.arange(len(self.positions)), np.diff(self.tracks.starts()))

    @property
    def sigmas(self) -> Array:
        return np.sqrt(np.abs(np.trace(self.covariances, axis1=1, axis2=2)))


def track_table(views: Sequence[View], labels: Array) -> TrackTable:
    weights = [
        view.camera.projection_jacobians(view.bearings) / view.keypoints.scales[:, None, None]
        for view in views
    ]
    table = TrackTable(
        labels,
        np.arange(len(labels)),
        np.repeat(np.arange(len(views)), [len(view.bearings) for view in views]),
        np.concatenate([view.bearings for view in views]),
        np.concatenate(weights),
    )
    return table.select(np.argsort(labels, kind="stable"))


def _triangulate(tracks: TrackTable, T_map_views: Array) -> Structure:
    starts = tracks.starts()
    observations = observations_without_priors(
        starts, tracks.views, tracks.bearings, tracks.weights
    )
    rows = triangulate(observations, T_map_views)
    is_prior = np.zeros(len(rows.residuals), bool)
    is_prior[(rows.starts[1:, None] - 1 - np.arange(PRIOR_ROWS)).ravel()] = True
    errors = np.linalg.norm(rows.residuals[~is_prior].reshape(-1, 2), axis=1)
    errors[np.repeat(~rows.in_front, np.diff(starts)) | np.isnan(errors)] = np.inf
    return Structure(tracks, *positions_and_covariances(rows, T_map_views), errors)


def triangulate_tracks(tracks: TrackTable, T_map_views: Array, max_error_px: float) -> Structure:
    """Drop each track's worst observations until it fits, and then the points at infinity."""
    for _ in range(_PRUNING_ROUNDS):
        errors, starts = _triangulate(tracks, T_map_views).errors_px, tracks.starts()
        if not (errors > max_error_px).any():
            break
        worst = np.repeat(np.maximum.reduceat(errors, starts[:-1]), np.diff(starts))
        tracks = tracks.select((errors <= max_error_px) | (errors < 0.8 * worst))
    structure = _triangulate(tracks, T_map_views)
    if len(tracks.labels) == 0:
        return structure
    fits = np.maximum.reduceat(structure.errors_px, tracks.starts()[:-1]) <= max_error_px
    finite = np.isfinite(structure.covariances).all(axis=(1, 2))
    return select_points(structure, fits & finite)


def select_points(structure: Structure, keep: Array) -> Structure:
    observations = np.repeat(keep, np.diff(structure.tracks.starts()))
    return Structure(
        structure.tracks.select(observations),
        structure.positions[keep],
        structure.covariances[keep],
        structure.errors_px[observations],
    )


def relative_sigmas(structure: Structure, T_map_views: Array) -> Array:
    """Each point's uncertainty over its distance from the first camera that saw it."""
    cameras = T_map_views[structure.tracks.views[structure.tracks.starts()[:-1]], :3, 3]
    distances = np.linalg.norm(structure.positions - cameras, axis=1)
    return structure.sigmas / distances


def surfaces_of(structure: Structure, T_map_views: Array) -> SeenSurfaces:
    positions = structure.positions[structure.owners]
    return SeenSurfaces(T_map_views[:, :3, 3], structure.tracks.views, positions)


def on_surfaces(structure: Structure, T_map_views: Array) -> Structure:
    """Without the points that their neighbours in the images contradict."""
    points = structure.positions, structure.sigmas, structure.owners, structure.tracks.views
    is_stray = surfaces_of(structure, T_map_views).contradict(*points, are_own=True)
    return select_points(structure, ~is_stray)
