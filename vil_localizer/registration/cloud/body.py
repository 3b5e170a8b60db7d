"""The window's landmarks as one body that bends in a few known ways.

Landmarks do not err one by one. An error of scale, or of a tenth of a degree between two keyframes,
moves a whole far wall by decimetres. So the keyframes are unknowns of the adjustment, and each
landmark follows them to the least of its reprojection errors. The filter's covariance is their
prior, and its principal effects on the landmarks are the body's modes.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._base import Array
from ...geometry import (
    PointRows,
    make_transform,
    nearest_yaw,
    observations_without_priors,
    positions_and_covariances,
    triangulate,
    yaw_rotation,
)
from ...messages import LocalWindow
from ..view import mirrored_attitude

MIN_LANDMARKS = 25
_WINDOW_MODES = 10
# Landmarks this near each other, in units of the body's range, lie on one thing and err together.
_PATCH = 0.12
_PATCH_CORRELATION = 0.2
_POOLED_FREEDOMS = 4  # by which all the tracks' misfit counts in the noise of each


@lru_cache(maxsize=1)  # a fit asks for the body, and then for its lens's share
def triangulated(window: LocalWindow) -> PointRows:
    seen = window.landmarks
    starts = np.append(0, np.cumsum(seen.counts))
    observations = observations_without_priors(starts, seen.views, *seen.as_bearings())
    return triangulate(observations, window.views)


def _variance_factors(rows: PointRows, counts: Array) -> Array:
    """Each track's noise from its own misfit. A track drifts, so its views do not average out."""
    squares, freedoms = np.add.reduceat(rows.residuals**2, rows.starts[:-1]), 2 * counts - 3
    pooled = _POOLED_FREEDOMS * np.mean(squares / freedoms)
    return counts * (squares + pooled) / (freedoms + _POOLED_FREEDOMS)


@dataclass(frozen=True, eq=False)
class Body:
    """In the frame of the newest camera."""

    places: Array
    errors: Array  # a sigma along each landmark's least certain axis; the others count as exact
    modes: Array  # (n, 3, modes): how a sigma of each moves the landmarks
    by_clones: Array  # (modes, 6 clones): each mode's value from the twists of the clones
    shares: Array  # of an independent measurement, for each landmark
    range: float  # the median distance
    attitude: Array  # the camera's rotation in a level frame

    @classmethod
    def rigid(cls, places: Array, errors: Array) -> "Body":
        squares = (places**2).sum(axis=1)
        distance, gaps2 = (
            np.median(squares) ** 0.5,
            squares[:, None] + squares - 2 * places @ places.T,
        )
        crowds = np.exp(-0.5 * gaps2 / (_PATCH * distance) ** 2).sum(axis=1)
        shares = 1 / (1 + _PATCH_CORRELATION * (crowds - 1))
        no_modes = np.empty((len(places), 3, 0)), np.empty((0, 0))
        return cls(places, errors, *no_modes, shares, float(distance), np.eye(3))

    @classmethod
    def of_window(cls, window: LocalWindow) -> "Body":
        rows, views = triangulated(window), window.views
        places, covariances = positions_and_covariances(rows, views)
        R, centre = window.T_world_camera[:3, :3], window.T_world_camera[:3, 3]
        factors = _variance_factors(rows, window.landmarks.counts)
        errors = largest_errors(factors[:, None, None] * covariances)
        body = replace(cls.rigid((places - centre) @ R, errors @ R), attitude=R)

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
        return replace(self, modes=by_twists @ (root @ mixes[:, kept]), by_clones=by_clones)

    def __len__(self) -> int:
        return len(self.places)

    def levelled(self, T_map_camera: Array) -> Array:
        """That pose with the tilt that gravity gives, so that fits on fits do not tilt away."""
        turn = yaw_rotation(nearest_yaw(T_map_camera[:3, :3] @ self.attitude.T))
        return make_transform(turn @ self.attitude, T_map_camera[:3, 3])

    def stiffened(self) -> "Body":
        return replace(self, modes=self.modes[:, :, :0], by_clones=self.by_clones[:0])

    def thinned(self, count: int) -> "Body":
        """Crowded landmarks go first, and those that stay stand for them."""
        if len(self) <= count:
            return self
        marks = np.cumsum(self.shares) * count / self.shares.sum()
        rows, repeats = np.unique(
            np.searchsorted(marks, np.arange(count) + 0.5), return_counts=True
        )
        shares = np.minimum(repeats * self.shares.sum() / count, 1.0)
        kept = self.places[rows], self.errors[rows], self.modes[rows]
        return Body(*kept, self.by_clones, shares, self.range, self.attitude)

    def mirrored(self) -> "Body":
        flip = np.array([-1.0, 1.0, 1.0])
        return replace(
            self,
            places=self.places * flip,
            errors=self.errors * flip,
            modes=self.modes * flip[:, None],
            attitude=mirrored_attitude(self.attitude),
        )


def largest_errors(covariances: Array) -> Array:
    """One sigma along the longest axis of each."""
    values, axes = np.linalg.eigh(covariances)
    return axes[:, :, -1] * np.sqrt(values[:, -1:])
