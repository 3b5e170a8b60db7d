"""A small visual-inertial bundle adjustment for the state at the first of a few frames.

Over so short a time the IMU is taken as exact, so all poses follow from that state, and the
points are fitted anew for each trial. The unknowns are its errors, the anchor's, the timing's,
and the lens's and the mount's if those have proved wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    Observations,
    PointUpdate,
    Rig,
    exp_twist,
    track_costs,
    track_weights,
    with_error,
)
from ..filter import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    LINEAR_TURN,
    POSE,
    VELOCITY,
    Clones,
    InertialState,
    Sensors,
    by_lenses,
    by_mount,
    corrected,
    lens_prior,
    linearize_shutter,
    new_anchor_covariance,
    twist_rate,
)
from .first_guess import GYRO_BIAS_SIGMA

# Yaw and position only fix the frame.
START_SIGMAS = np.array(
    [0.3, 0.3, 1e-4, *[1e-4] * 3, *[10.0] * 3, *[GYRO_BIAS_SIGMA] * 3, *[0.1] * 3]
)
_ANCHOR = slice(INERTIAL_SIZE, INERTIAL_SIZE + 6)
_TIMING = slice(_ANCHOR.stop, _ANCHOR.stop + 2)
_LENS = slice(_TIMING.stop, _TIMING.stop + 6)
_TURN = slice(_LENS.stop, _LENS.stop + 3)
WRONG_LENS_INFLATION = 9.0  # on the variances, once the stated lens has failed
_TIMING_SIGMAS = np.array([0.01, 0.01])
_WORST_MISFIT = 1e5
_CONVERGED_COST = 0.3
_UNFOLDING_STEPS = np.arange(0, 0.3, 0.02)

# Observations for a given rig, T_world_map and IMU poses.
ObservationSource = Callable[[Rig, Array | None, Array], Observations]


def with_lens_change(rig: Rig, change: Array | None) -> Rig:
    if change is None:
        return rig
    cameras = (each.with_intrinsics(each.padded_intrinsics + change) for each in rig.cameras)
    return replace(rig, cameras=tuple(cameras))


class Trial(NamedTuple):
    state: InertialState  # a little before the first frame, so that the clock offset may move
    T_world_map: Array | None = None
    timing: Array = np.zeros(2)  # what to add to the clock offset and the readout
    lens: Array | None = None  # and to each camera's intrinsics, if they are free
    turn: Array | None = None  # of the mount, likewise

    def moved(self, step: Array) -> "Trial":
        anchor = None if self.T_world_map is None else exp_twist(step[_ANCHOR]) @ self.T_world_map
        lens = None if self.lens is None else self.lens + step[_LENS]
        turn = None if self.turn is None else self.turn + step[_TURN]
        return Trial(corrected(self.state, step), anchor, self.timing + step[_TIMING], lens, turn)

    def applied_to(self, rig: Rig) -> Rig:
        """With the readout, the lens and the mount."""
        rig = with_lens_change(rig, self.lens)
        if self.turn is not None:
            rig = rig.remounted(
                with_error(rig.cameras[0].T_imu_camera, np.append([0, 0, 0], self.turn))
            )
        return replace(rig, readout_s=rig.readout_s + self.timing[1])


@dataclass(frozen=True, eq=False)
class StartupFit:
    trial: Trial
    observations: Observations
    update: PointUpdate
    jacobian: Array  # of the update's unknowns by these
    prior_error: Array
    misfits: Array  # each point's χ² for a degree of freedom
    cost: float

    @property
    def sound_share(self) -> float:
        """Of the observations, so that many short and wrong tracks do not outvote the long ones."""
        return float(np.average(self.misfits < 1, weights=self.update.freedoms))

    @property
    def weights(self) -> Array:
        # A landmark's prior has an honest covariance already, so it gains no weight by fitting.
        return np.where(self.update.has_prior, 1 / (1 + self.misfits), track_weights(self.misfits))


class StartupProblem:
    def __init__(
        self, sensors: Sensors, stamps_ns: list[int], observations: ObservationSource
    ) -> None:
        self._sensors, self._stamps_ns, self._observations = sensors, stamps_ns, observations
        self._velocity: Array | None = None
        self._prior = np.zeros((_TURN.stop, _TURN.stop))
        self._prior[:INERTIAL_SIZE, :INERTIAL_SIZE] = np.diag(START_SIGMAS**-2)
        tilt_sigma = math.radians(sensors.config.map_tilt_sigma_deg)
        self._prior[_ANCHOR, _ANCHOR] = np.linalg.inv(
            new_anchor_covariance(np.zeros(3), tilt_sigma)
        )
        self._prior[_TIMING, _TIMING] = np.diag(_TIMING_SIGMAS**-2)
        lens = lens_prior(sensors.rig.cameras[0], sensors.stated.cameras[0])
        own = slice(_LENS.start, _LENS.start + len(lens))
        self._prior[_LENS, _LENS] = np.eye(_LENS.stop - _LENS.start)  # holds a term that it lacks
        self._prior[own, own] = np.linalg.inv(WRONG_LENS_INFLATION * lens)
        self._prior[_TURN, _TURN] = np.linalg.inv(
            sensors.turn_covariance + LINEAR_TURN**2 * np.eye(3)
        )

    @property
    def inertial_prior(self) -> Array:
        return np.linalg.inv(self._prior[:INERTIAL_SIZE, :INERTIAL_SIZE])

    def with_speed(self, fit: StartupFit, speed: float, sigma: float) -> StartupFit:
        """The fit at another scale. From now on, that speed is a prior."""
        state = fit.trial.state
        heading = state.velocity / np.linalg.norm(state.velocity)
        self._prior[VELOCITY, VELOCITY] += np.outer(heading, heading) / sigma**2
        self._velocity = speed * heading
        trial = fit.trial._replace(state=replace(state, velocity=self._velocity))
        return self.improve(self.evaluate(trial), 8)

    def roll_out(self, trial: Trial) -> tuple[Clones, Array]:
        """The pose at each frame, and the derivative of the pose blocks by the unknowns."""
        sensors, state, transition = self._sensors, trial.state, np.eye(INERTIAL_SIZE)
        offset_ns, poses = sensors.time_offset_ns + round(trial.timing[0] * NS_PER_S), []
        J = np.zeros((len(self._stamps_ns) + 1, 6, _TURN.stop))
        J[0, :, _ANCHOR] = np.eye(6)
        for k, stamp_ns in enumerate(self._stamps_ns, 1):
            step = sensors.propagate(state, stamp_ns + offset_ns)
            state, transition = step.state, step.transition @ transition
            poses.append(state.T_world_imu)
            J[k, :, :INERTIAL_SIZE] = transition[POSE]
            J[k, :, _TIMING.start] = twist_rate(state, sensors.imu)
        clones = Clones(self._stamps_ns, np.array(poses), J[1:, :, _TIMING.start])
        return clones, J.reshape(-1, _TURN.stop)

    def evaluate(self, trial: Trial) -> StartupFit:
        (clones, J), rig = self.roll_out(trial), trial.applied_to(self._sensors.rig)
        observations = self._observations(rig, trial.T_world_map, clones.poses)
        update = linearize_shutter(observations, rig, clones)
        misfits = update.squares() / update.freedoms
        error = np.zeros(len(self._prior))
        error[GYRO_BIAS], error[ACCEL_BIAS] = trial.state.gyro_bias, trial.state.accel_bias
        error[_TIMING], shared = trial.timing, [_TIMING.start + 1]
        if self._velocity is not None:
            error[VELOCITY] = trial.state.velocity - self._velocity
        if trial.lens is not None:
            error[_LENS], shared = trial.lens, [*shared, *np.r_[_LENS]]
            by_lens = by_lenses(update, observations, rig)
            update = replace(update, by_shared=np.hstack([update.by_shared, by_lens.sum(axis=1)]))
        if trial.turn is not None:
            error[_TURN], shared = trial.turn, [*shared, *np.r_[_TURN]]
            by_turn = by_mount(update, rig, clones)[:, 3:]
            update = replace(update, by_shared=np.hstack([update.by_shared, by_turn]))
        if trial.T_world_map is not None:
            error[_ANCHOR][:2] = -trial.T_world_map[1, 2], trial.T_world_map[0, 2]
        capped = np.minimum(misfits, _WORST_MISFIT)
        point_costs = np.where(update.has_prior, np.log1p(capped), track_costs(capped))
        cost = float(update.freedoms @ point_costs + error @ self._prior @ error)
        J = np.vstack([J, np.eye(len(error))[shared]])
        return StartupFit(trial, observations, update, J, error, misfits, cost)

    def _unfolded(self, trial: Trial, earlier: Trial) -> Trial:
        """Where a lens folds back, every miss is small in pixels, which would draw the fit there.

        Its highest term is raised until it covers the image again, as a real barrel lens's is.
        """
        camera = self._sensors.rig.cameras[0]
        if trial.lens is None:
            return trial
        highest = np.eye(len(trial.lens))[len(camera.intrinsics) - 1] * camera.term_units[-1]
        for lens in trial.lens + _UNFOLDING_STEPS[:, None] * highest:
            bent = camera.with_intrinsics(camera.padded_intrinsics + lens)
            if len(bent.view_bearings) >= len(camera.view_bearings):
                return trial._replace(lens=lens)
        return trial._replace(lens=earlier.lens)

    def improve(self, fit: StartupFit, max_steps: int) -> StartupFit:
        """Gauss-Newton, shortening a step that fails."""
        for _ in range(max_steps):
            (information, gradient), J = fit.update.information(fit.weights), fit.jacobian
            step = np.linalg.solve(
                J.T @ information @ J + self._prior, J.T @ gradient - self._prior @ fit.prior_error
            )
            for length in (1.0, 0.4, 0.1):
                other = self.evaluate(self._unfolded(fit.trial.moved(length * step), fit.trial))
                if other.cost < fit.cost:
                    break
            gain, fit = fit.cost - other.cost, other if other.cost < fit.cost else fit
            if not gain > _CONVERGED_COST:
                break
        return fit
