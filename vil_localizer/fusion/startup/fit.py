"""The window's update from a wide prior, as a problem for `converge`.

From so wide a prior, the poses are not linear in the state at the first frame. So each step rolls
them out again from that state, and fits the points anew. Unknowns, priors and derivatives are the
filter's own.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base import NS_PER_S, Array, block_diagonal
from ...geometry import CLOCK, Observations, PointUpdate, Rig, exp_twist, track_costs, track_weights
from ..filter import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    POSE,
    VELOCITY,
    Calibration,
    Clones,
    InertialState,
    Sensors,
    State,
    at_their_times,
    corrected,
    new_anchor_covariance,
    with_calibration,
)
from .first_guess import GYRO_BIAS_SIGMA

# Yaw and position only fix the frame.
START_SIGMAS = np.array(
    [0.3, 0.3, 1e-4, *[1e-4] * 3, *[10.0] * 3, *[GYRO_BIAS_SIGMA] * 3, *[0.1] * 3]
)
_ANCHOR = slice(INERTIAL_SIZE, INERTIAL_SIZE + 6)
_CALIBRATION = slice(_ANCHOR.stop, None)
_CLOCK, _SCALE = _ANCHOR.stop, slice(_ANCHOR.stop + 1, _ANCHOR.stop + 4)
INFLATION = 3.0  # on real clips, a first fit is this much more certain than it is right
_WORST_MISFIT = 1e5

# Observations for a given rig, T_world_map and IMU poses.
ObservationSource = Callable[[Rig, Array | None, Array], Observations]


class Trial(NamedTuple):
    state: InertialState  # a little before the first frame, so that the clock offset may move
    changes: Array  # of the calibration, as `Calibration.changed` takes them
    T_world_map: Array | None = None


class SpeedPrior(NamedTuple):
    velocity: Array
    sigma: float  # along it


@dataclass(frozen=True, eq=False)
class StartupProblem:
    """The groups of the calibration that are not `free` are held, as in the filter."""

    sensors: Sensors
    stamps_ns: list[int]
    observations: ObservationSource
    free: Collection[str]
    speed: SpeedPrior | None = None

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(State(), self.sensors)

    @cached_property
    def is_unknown(self) -> Array:
        """Which values of the inertial state, the anchor and the calibration the fit moves."""
        return np.append(np.ones(_ANCHOR.stop, bool), self.calibration.are_in({CLOCK, *self.free}))

    @cached_property
    def prior(self) -> Array:
        """The information on all that `is_unknown` covers."""
        tilt_sigma = math.radians(self.sensors.config.map_tilt_sigma_deg)
        blocks = [np.diag(START_SIGMAS**2), new_anchor_covariance(np.zeros(3), tilt_sigma)]
        blocks += [each.prior for each in self.calibration.parameters]
        information = np.linalg.inv(block_diagonal(blocks))
        if CLOCK not in self.free:  # no other hold gives enough to matter
            information[_CLOCK, _CLOCK] += 1 / self.calibration.clock.hold[0, 0]
        if self.speed:
            heading = self.speed.velocity / np.linalg.norm(self.speed.velocity)
            information[VELOCITY, VELOCITY] += np.outer(heading, heading) / self.speed.sigma**2
        return information

    def roll_out(self, state: InertialState, rig: Rig) -> tuple[Clones, Array]:
        """The pose at each frame, and the derivative of `Filter.linearize`'s unknowns by ours."""
        motion, size, count = self.sensors.motion, len(self.prior), len(self.stamps_ns)
        by_unknowns, offset_ns = np.eye(INERTIAL_SIZE, size), round(rig.time_offset_s * NS_PER_S)
        poses, J = np.empty((count, 4, 4)), np.empty((count, 6, size))
        for k, stamp_ns in enumerate(self.stamps_ns):
            step = motion.propagate(state, stamp_ns + offset_ns, rig)
            state, by_unknowns = step.state, step.transition @ by_unknowns
            by_unknowns[:, _SCALE] += step.by_scale
            poses[k], J[k] = state.T_world_imu, by_unknowns[POSE]
            J[k, :, _CLOCK] = motion.twist_rate(state)
        unknowns = np.eye(size)
        rows = unknowns[_ANCHOR], J.reshape(-1, size), unknowns[_SCALE.stop :]
        return Clones(self.stamps_ns, poses, J[:, :, _CLOCK]), np.vstack(rows)

    def at(self, trial: Trial) -> "StartupFit":
        """Any change of a group that is not free is dropped."""
        trial = trial._replace(changes=trial.changes * self.is_unknown[_CALIBRATION])
        rig = self.calibration.changed(trial.changes)
        clones, J = self.roll_out(trial.state, rig)
        observations = self.observations(rig, trial.T_world_map, clones.poses)
        update = at_their_times(observations, rig, clones)
        return StartupFit(self, trial, rig, clones, J[:, self.is_unknown], observations, update)


@dataclass(frozen=True, eq=False)
class StartupFit:
    problem: StartupProblem
    trial: Trial
    rig: Rig
    clones: Clones
    jacobian: Array
    observations: Observations
    update: PointUpdate

    @cached_property
    def misfits(self) -> Array:
        """Each point's χ² for a degree of freedom."""
        return self.update.squares() / self.update.freedoms

    @property
    def sound_share(self) -> float:
        """The share of observations that fit. By tracks, short and wrong ones would outvote."""
        return float(np.average(self.misfits < 1, weights=self.update.freedoms))

    @property
    def weights(self) -> Array:
        # A landmark's prior has an honest covariance already, so it gains no weight by fitting.
        of_landmarks, of_tracks = 1 / (1 + self.misfits), track_weights(self.misfits)
        return np.where(self.update.has_prior, of_landmarks, of_tracks) / INFLATION

    @cached_property
    def prior_error(self) -> Array:
        """How far the trial is from the prior's mean."""
        error, (state, changes, T_world_map) = np.zeros(len(self.problem.prior)), self.trial
        error[GYRO_BIAS], error[ACCEL_BIAS] = state.gyro_bias, state.accel_bias
        error[_CALIBRATION] = changes
        if self.problem.speed:
            error[VELOCITY] = state.velocity - self.problem.speed.velocity
        if T_world_map is not None:
            error[_ANCHOR][:2] = -T_world_map[1, 2], T_world_map[0, 2]
        return error

    @cached_property
    def cost(self) -> float:
        capped, error = np.minimum(self.misfits, _WORST_MISFIT), self.prior_error
        costs = np.where(self.update.has_prior, np.log1p(capped), track_costs(capped))
        return float(self.update.freedoms @ costs / INFLATION + error @ self.problem.prior @ error)

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        update, J, is_unknown = self.update, self.jacobian, self.problem.is_unknown
        is_used = np.abs(J).sum(axis=1) > 0
        is_used[: update.pose_size] = True
        if is_used[update.pose_size :].any():
            update = with_calibration(update, self.observations, self.rig, self.clones)
            by_shared = update.by_shared.compress(is_used[update.pose_size :], axis=1)
            update = replace(update, by_shared=by_shared)
        (information, gradient), J = update.information(self.weights), J[is_used]
        prior = self.problem.prior[is_unknown]
        return (
            J.T @ information @ J + prior[:, is_unknown],
            J.T @ gradient - prior @ self.prior_error,
        )

    def moved(self, step: Array) -> "StartupFit":
        (state, changes, T_world_map), whole = self.trial, np.zeros(len(self.problem.prior))
        whole[self.problem.is_unknown] = step
        changes = self.problem.calibration.unfolded(changes + whole[_CALIBRATION], changes)
        anchor = None if T_world_map is None else exp_twist(whole[_ANCHOR]) @ T_world_map
        return self.problem.at(Trial(corrected(state, whole), changes, anchor))
