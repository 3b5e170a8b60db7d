"""A small visual-inertial bundle adjustment for the state at the first of a few frames.

Over so short a time the IMU is taken as exact, so all poses follow from that state, and the
points are fitted anew for each trial. The unknowns are its 15 errors, then the anchor's 6.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...geometry import Observations, PointUpdate, exp_twist, track_costs, track_weights
from ..filter import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    POSE,
    InertialState,
    Sensors,
    corrected,
    new_anchor_covariance,
)
from .first_guess import GYRO_BIAS_SIGMA

# Yaw and position only fix the frame.
START_SIGMAS = np.array(
    [0.3, 0.3, 1e-4, *[1e-4] * 3, *[10.0] * 3, *[GYRO_BIAS_SIGMA] * 3, *[0.1] * 3]
)
_WORST_MISFIT = 1e5
_CONVERGED_COST = 0.3

# Observations for given T_world_map and IMU poses.
ObservationSource = Callable[[Array | None, Array], Observations]


@dataclass(frozen=True, eq=False)
class StartupFit:
    state: InertialState
    T_world_map: Array | None
    update: PointUpdate
    pose_jacobian: Array
    prior_error: Array
    misfits: Array  # each point's χ² for a degree of freedom
    cost: float

    @property
    def weights(self) -> Array:
        # A landmark's prior has an honest covariance already, so it gains no weight by fitting.
        return np.where(self.update.has_prior, 1 / (1 + self.misfits), track_weights(self.misfits))


class StartupProblem:
    def __init__(
        self, sensors: Sensors, stamps_ns: list[int], observations: ObservationSource
    ) -> None:
        self._sensors, self._stamps_ns, self._observations = sensors, stamps_ns, observations
        self._prior = np.zeros((INERTIAL_SIZE + 6, INERTIAL_SIZE + 6))
        self._prior[:INERTIAL_SIZE, :INERTIAL_SIZE] = np.diag(START_SIGMAS**-2)
        tilt_sigma = math.radians(sensors.config.map_tilt_sigma_deg)
        self._prior[-6:, -6:] = np.linalg.inv(new_anchor_covariance(np.zeros(3), tilt_sigma))

    def roll_out(self, state: InertialState) -> tuple[Array, Array]:
        """The pose at each frame, and the derivative of the pose blocks by the unknowns."""
        poses, transition = [], np.eye(INERTIAL_SIZE)
        J = np.zeros((len(self._stamps_ns) + 1, 6, INERTIAL_SIZE + 6))
        J[0, :, -6:] = np.eye(6)
        for k, stamp_ns in enumerate(self._stamps_ns, 1):
            step = self._sensors.propagate(state, stamp_ns + self._sensors.time_offset_ns)
            state, transition = step.state, step.transition @ transition
            poses.append(state.T_world_imu)
            J[k, :, :INERTIAL_SIZE] = transition[POSE]
        return np.array(poses), J.reshape(-1, INERTIAL_SIZE + 6)

    def evaluate(self, state: InertialState, T_world_map: Array | None) -> StartupFit:
        poses, J = self.roll_out(state)
        update = PointUpdate.linearize(
            self._observations(T_world_map, poses), self._sensors.rig, poses
        )
        misfits = update.squares() / update.freedoms
        error = np.zeros(len(self._prior))
        error[GYRO_BIAS], error[ACCEL_BIAS] = state.gyro_bias, state.accel_bias
        if T_world_map is not None:
            error[-6], error[-5] = -T_world_map[1, 2], T_world_map[0, 2]
        capped = np.minimum(misfits, _WORST_MISFIT)
        point_costs = np.where(update.has_prior, np.log1p(capped), track_costs(capped))
        cost = float(update.freedoms @ point_costs + error @ self._prior @ error)
        return StartupFit(state, T_world_map, update, J, error, misfits, cost)

    def improve(self, fit: StartupFit, max_steps: int) -> StartupFit:
        """Gauss-Newton, halving a step that fails."""
        for _ in range(max_steps):
            information, gradient = fit.update.information(fit.weights)
            J = fit.pose_jacobian
            step = np.linalg.solve(
                J.T @ information @ J + self._prior, J.T @ gradient - self._prior @ fit.prior_error
            )
            for length in (1.0, 0.4, 0.1):
                anchor = (
                    None
                    if fit.T_world_map is None
                    else exp_twist(length * step[-6:]) @ fit.T_world_map
                )
                trial = self.evaluate(corrected(fit.state, length * step), anchor)
                if trial.cost < fit.cost:
                    break
            gain, fit = fit.cost - trial.cost, trial if trial.cost < fit.cost else fit
            if not gain > _CONVERGED_COST:
                break
        return fit
