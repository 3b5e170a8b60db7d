"""Tracks that outlive the window, kept as landmarks in the state.

A window of slow motion has too little parallax to hold the speed. These remember their depth.
"""

import numpy as np

from ..._base import Array, rows_in
from ...geometry import (
    PRIOR_ROWS,
    PointUpdate,
    chi2_limit,
    cross_rows,
    positions_and_covariances,
    track_weights,
)
from ..filter import Vector
from ..step import Step
from .measurement import Context

_MOST, _BATCH = 16, 4
_MAX_RELATIVE_SIGMA = 0.05  # of the distance; a position is no better than that as a parameter
# Over one window. With more, the window needs no help, and a changing view makes corners slide.
_MAX_PARALLAX = 0.1
_SOUND_REJECTED = 0.02
_SLIDE_SIGMAS = 0.25  # of the pixel noise, by which a corner moves on its surface between clones
_PINNED = 1e6  # a prior weight that keeps a point where it is


class LandmarkUpdate:
    is_global = False

    def __init__(self, context: Context) -> None:
        self._context, self._filter, self._state = context, context.filter, context.filter.state
        self._block = self._state.add(Vector(np.empty((0, 3))), np.empty((0, 0)))
        self._ids, self._sigmas = np.empty(0, np.int64), np.empty(0)
        self._first_positions, self._clones_seen = np.empty((0, 3)), 0

    def update(self, step: Step) -> None:
        if not step.is_cloned:
            return
        is_seen = rows_in(self._context.window.live_ids, self._ids) >= 0
        self._keep(is_seen & (self._parallaxes(self._block.value) < _MAX_PARALLAX))
        if len(self._ids):
            self._measure()
        window = self._context.window
        is_full = len(window.frames) >= self._context.sensors.config.window_size
        self._clones_seen += 1
        if is_full and len(self._ids) <= _MOST - _BATCH and self._clones_seen % _BATCH == 0:
            self._promote(window.longest_lived(_MOST - len(self._ids)))

    def _parallaxes(self, positions: Array) -> Array:
        centres = self._filter.clones.poses[:, :3, 3]
        travel = np.linalg.norm(centres - centres[-1], axis=1).max()
        return travel / np.linalg.norm(positions - centres[-1], axis=1)

    def _measure(self) -> None:
        filter_, state, window = self._filter, self._state, self._context.window
        observations, owners = window.observations_of(filter_.rig, self._ids)
        window.remove_tracks(self._ids)
        pins, positions = (
            np.tile(_PINNED * np.eye(3), (len(owners), 1, 1)),
            self._block.value[owners],
        )
        update = filter_.linearize(
            observations._replace(prior_positions=positions, prior_weights=pins)
        )
        rows = np.flatnonzero(update.rows.views >= 0)
        owners = np.repeat(owners, 2 * np.diff(observations.starts))
        H, by_position = self._jacobian(update, rows, self._first_positions[owners])
        columns = state.slice(self._block).start + 3 * owners[:, None] + np.arange(3)
        np.put_along_axis(H, columns, by_position, axis=1)
        H /= self._sigmas[owners, None]
        residuals = update.rows.residuals[rows] / self._sigmas[owners]

        gains2 = np.bincount(owners, (by_position**2).sum(axis=1)) / np.bincount(owners)
        state.add_noise(self._block, np.diag(np.repeat(_SLIDE_SIGMAS**2 / gains2, 3)))
        chi2 = np.bincount(owners, residuals**2 / (1 + state.spread(H).diagonal()))
        passed = chi2 < chi2_limit(np.bincount(owners), _SOUND_REJECTED)
        if passed.any():
            state.update(H[passed[owners]], residuals[passed[owners]])
        self._keep(passed)

    def _promote(self, ids: Array) -> None:
        """The tracks' positions join the state, and the rest of their information updates it."""
        filter_, window = self._filter, self._context.window
        if len(ids) < _BATCH:
            return
        observations = window.free_observations(filter_.rig, ~window.rows_not_of(ids))
        update, views = (
            filter_.linearize(observations),
            filter_.rig.camera_poses(filter_.clones.poses),
        )
        weights = track_weights(filter_.gated_misfits(update))
        positions, covariances = positions_and_covariances(update.rows, views)
        with np.errstate(invalid="ignore"):  # some are at infinity
            limits = _MAX_RELATIVE_SIGMA * np.linalg.norm(positions - views[-1, :3, 3], axis=1)
            is_sharp = covariances.trace(axis1=1, axis2=2) < weights * limits**2
            is_sharp &= self._parallaxes(positions) < _MAX_PARALLAX
        if not is_sharp.any():
            return
        gains, noise = [], np.zeros((is_sharp.sum(), 3, is_sharp.sum(), 3))
        for k, i in enumerate(np.flatnonzero(is_sharp)):
            rows = np.arange(update.rows.starts[i], update.rows.starts[i + 1] - PRIOR_ROWS)
            H, by_position = self._jacobian(update, rows, positions[i])
            covariance = np.linalg.inv(by_position.T @ by_position)
            gains.append(-covariance @ by_position.T @ H)
            noise[k, :, k] = covariance / weights[i]
        self._block.value = np.vstack([self._block.value, positions[is_sharp]])
        self._first_positions = np.vstack([self._first_positions, positions[is_sharp]])
        self._ids = np.append(self._ids, ids[is_sharp])
        self._sigmas = np.append(self._sigmas, weights[is_sharp] ** -0.5)
        self._state.extend(self._block, np.vstack(gains), noise.reshape(3 * len(gains), -1))
        filter_.update_views(*update.information(weights * is_sharp))
        window.remove_tracks(ids[is_sharp])
        self._context.counts["landmarks kept"] += len(gains)

    def _jacobian(self, update: PointUpdate, rows: Array, levers: Array) -> tuple[Array, Array]:
        """The rows' derivatives by the state, and by the landmark's position.

        Turning the world moves a landmark as if it were still where it was first placed. With the
        latest estimate, that turn would differ at each update, and seem observable.
        """
        by_position = -update.rows.by_pose[rows, 3:]
        update.rows.by_pose[rows, :3] = cross_rows(by_position, levers)
        H = np.zeros((len(rows), len(self._state)))
        H[:, self._filter.view_columns] = update.jacobian(rows)
        return H, by_position

    def _keep(self, kept: Array) -> None:
        if not kept.all():
            self._block.value, self._ids = self._block.value[kept], self._ids[kept]
            self._sigmas, self._first_positions = self._sigmas[kept], self._first_positions[kept]
            self._state.marginalize(self._block, np.flatnonzero(np.repeat(~kept, 3)))
