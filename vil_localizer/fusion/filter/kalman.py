"""The Kalman filter's state and covariance: inertial state, clock offset, anchor and clones.

The world frame is the filter's own: z-up, with its origin where the filter started. The anchor is
T_world_map. Every pose has its error as a world-frame twist, T = Exp(ξ) T̂, rotation first, so a
measurement depends on differences of twists alone and cannot make the world's yaw observable.
"""

import math
from dataclasses import replace

import numpy as np

from ..._types import NS_PER_S, Array
from ...geometry import (
    exp_twist,
    invert,
    pivoted_root,
    skew,
    solve_lower_columns,
    twist_to_pose_error,
)
from .propagation import ACCEL_BIAS, GYRO_BIAS, INERTIAL_SIZE, POSE, VELOCITY, InertialState
from .sensors import Sensors

TIME_OFFSET = INERTIAL_SIZE
ANCHOR = slice(16, 22)
FIRST_CLONE = 22
POSE_BLOCKS = slice(ANCHOR.start, None)  # the anchor, then the clones

_POSE_AND_VELOCITY_TWISTS = np.array([np.r_[POSE], np.r_[:3, VELOCITY]])
_TIME_OFFSET_SIGMA_S = 0.01
# Before its first update, a new anchor is this uncertain in x, y, z and yaw.
_WIDE_SIGMAS = np.array([2.0, 2.0, 2.0, math.radians(10)])


def corrected(state: InertialState, error: Array) -> InertialState:
    by_pose, by_velocity = exp_twist(error[_POSE_AND_VELOCITY_TWISTS])
    return replace(
        state,
        T_world_imu=by_pose @ state.T_world_imu,
        velocity=by_velocity[:3, :3] @ state.velocity + by_velocity[:3, 3],
        gyro_bias=state.gyro_bias + error[GYRO_BIAS],
        accel_bias=state.accel_bias + error[ACCEL_BIAS],
    )


def new_anchor_covariance(
    position: Array, tilt_sigma: float, sigmas: Array = _WIDE_SIGMAS
) -> Array:
    """Of the twist of an anchor that pivots about `position`."""
    root = np.linalg.solve(
        twist_to_pose_error(position), np.diag([*sigmas[:3], tilt_sigma, tilt_sigma, sigmas[3]])
    )
    return root @ root.T


def compress(information: Array, gradient: Array) -> tuple[Array, Array]:
    """R and Qᵀr of the thin QR decomposition of a stacked Jacobian H, from HᵀH and Hᵀr.

    R is the Cholesky factor of HᵀH, so the tall H is never built. Pivoting drops its null space.
    """
    tolerance = 1e-12 * information.diagonal().max()
    root = pivoted_root(np.column_stack([information, gradient]), tolerance)
    return root[:, :-1], root[:, -1]


class Filter:
    def __init__(self, sensors: Sensors, state: InertialState, covariance: Array) -> None:
        self._sensors = sensors
        self.state = state
        self.angular_velocity = np.zeros(3)
        self.time_offset_ns = sensors.time_offset_ns
        self.T_world_map: Array | None = None
        self.clone_stamps: list[int] = []  # on the camera's clock
        self.clones = np.empty((0, 4, 4))
        self.P: Array = np.zeros((FIRST_CLONE, FIRST_CLONE))
        self.P[:INERTIAL_SIZE, :INERTIAL_SIZE] = covariance
        self.P[TIME_OFFSET, TIME_OFFSET] = _TIME_OFFSET_SIGMA_S**2

    def propagate(self, image_stamp_ns: int) -> None:
        step = self._sensors.propagate(self.state, image_stamp_ns + self.time_offset_ns)
        self.state, self.angular_velocity = step.state, step.angular_velocity
        inertial = slice(INERTIAL_SIZE)
        self.P[inertial] = step.transition @ self.P[inertial]
        self.P[:, inertial] = self.P[:, inertial] @ step.transition.T
        self.P[inertial, inertial] += step.noise

    def pose_jacobian(self, clone: int | None = None) -> Array:
        """The twist of a clone, or of the pose at the latest image, by the error state."""
        J = np.zeros((6, len(self.P)))
        if clone is not None:
            J[:, FIRST_CLONE + 6 * clone :][:, :6] = np.eye(6)
            return J
        T = self.state.T_world_imu
        w = T[:3, :3] @ self.angular_velocity
        J[:, POSE], J[:3, TIME_OFFSET] = np.eye(6), w
        J[3:, TIME_OFFSET] = self.state.velocity + skew(T[:3, 3]) @ w
        return J

    def clone_pose(self, image_stamp_ns: int) -> None:
        J, size = self.pose_jacobian(), len(self.P)
        grown = np.empty((size + 6, size + 6))
        grown[:size, :size], grown[size:, :size] = self.P, J @ self.P
        grown[:size, size:], grown[size:, size:] = grown[size:, :size].T, grown[size:, :size] @ J.T
        self.P = grown
        self.clone_stamps.append(image_stamp_ns)
        self.clones = np.concatenate([self.clones, self.state.T_world_imu[None]])

    def drop_oldest_clone(self) -> None:
        kept = np.r_[:FIRST_CLONE, FIRST_CLONE + 6 : len(self.P)]
        self.P = self.P.take(kept, axis=0).take(kept, axis=1)
        self.clones = self.clones[1:]
        del self.clone_stamps[0]

    def set_anchor(self, T_world_map: Array, clone: int, sigmas: Array = _WIDE_SIGMAS) -> None:
        """A new anchor shares the clone's errors of position and yaw, and adds its own."""
        position = self.clones[clone, :3, 3]
        to_error = twist_to_pose_error(position)
        shared = np.linalg.solve(to_error, np.diag([1.0, 1, 1, 0, 0, 1]) @ to_error)
        J = shared @ self.pose_jacobian(clone)
        cross = J @ self.P
        tilt_sigma = math.radians(self._sensors.config.map_tilt_sigma_deg)
        self.P[ANCHOR], self.P[:, ANCHOR] = cross, cross.T
        self.P[ANCHOR, ANCHOR] = cross @ J.T + new_anchor_covariance(position, tilt_sigma, sigmas)
        self.T_world_map = T_world_map

    def let_anchor_slip(self, variances: Array) -> None:
        """Add independent errors of position and rotation, pivoting about the robot."""
        to_twist = np.linalg.inv(twist_to_pose_error(self.state.T_world_imu[:3, 3]))
        self.P[ANCHOR, ANCHOR] += (to_twist * variances) @ to_twist.T

    def world_covariance(self) -> Array:
        J = twist_to_pose_error(self.state.T_world_imu[:3, 3]) @ self.pose_jacobian()
        return J @ self.P @ J.T

    def map_pose(
        self, clone: int | None = None, T_imu_body: Array | None = None
    ) -> tuple[Array, Array]:
        """The pose in the map, and its covariance, now or at a clone. Needs an anchor."""
        assert self.T_world_map is not None
        T = self.state.T_world_imu if clone is None else self.clones[clone]
        T = T if T_imu_body is None else T @ T_imu_body
        J = self.pose_jacobian(clone)
        J[:, ANCHOR] = -np.eye(6)
        T_map_world = invert(self.T_world_map)
        J = twist_to_pose_error(T[:3, 3]) @ J
        J = (T_map_world[:3, :3] @ J.reshape(2, 3, -1)).reshape(6, -1)
        return T_map_world @ T, J @ self.P @ J.T

    def update_poses(self, information: Array, gradient: Array) -> None:
        """Apply measurements of the anchor and the clones, given as HᵀH and Hᵀr."""
        if information.diagonal().max() > 0:
            R, residual = compress(information, gradient)
            self.update(np.hstack([np.zeros((len(R), ANCHOR.start)), R]), residual)

    def update(self, H: Array, residual: Array, max_chi2: float = math.inf) -> bool:
        """Apply a measurement with unit noise, unless its Mahalanobis distance is too large."""
        HP = H @ self.P
        try:
            factor = np.linalg.cholesky(HP @ H.T + np.eye(len(H)))
        except np.linalg.LinAlgError:
            return False
        whitened = np.column_stack([HP, residual])
        solve_lower_columns(factor, whitened)
        gain_root, surprise = whitened[:, :-1], whitened[:, -1]
        if not surprise @ surprise <= max_chi2:
            return False
        self.P -= gain_root.T @ gain_root
        self.P = 0.5 * (self.P + self.P.T)
        self._correct(surprise @ gain_root)
        return True

    def _correct(self, error: Array) -> None:
        self.state = corrected(self.state, error)
        self.time_offset_ns += round(error[TIME_OFFSET] * NS_PER_S)
        moves = exp_twist(error[POSE_BLOCKS].reshape(-1, 6))
        self.clones = moves[1:] @ self.clones
        if self.T_world_map is not None:
            self.T_world_map = moves[0] @ self.T_world_map
