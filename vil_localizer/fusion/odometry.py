"""The odometry frame: the filter's world, moved so that the published pose never jumps."""

import numpy as np

from .._base import NS_PER_S, Array
from ..geometry import level_anchor, twist_to_pose_error
from ..messages import Odometry
from .filter import GYRO_BIAS, POSE, VELOCITY, Filter, InertialState

# Corrections from tracks are let in at this speed, plus this share of the robot's own.
_CATCH_UP_SPEED = 0.1
_CATCH_UP_SHARE = 0.3
_RATE_VARIANCE = 0.01**2 * np.eye(3)
_LONGEST_RECKONING_NS = NS_PER_S


class SmoothOdometry:
    def __init__(self) -> None:
        self._T_odom_world = np.eye(4)
        self._lag = np.zeros(3)  # corrections that are still held back
        self._T_odom_imu: Array | None = None
        self._scale_sigma, self._origin = 0.0, np.zeros(3)
        # The drift so far, and that of earlier filters.
        self._position_covariance = self._inherited = np.zeros((3, 3))
        self._reckoned: tuple[InertialState, Array] | None = None  # beyond the last frame

    def resume(self, T_odom_imu: Array) -> bool:
        """Begin at this pose, unless there has been one already."""
        is_new = self._T_odom_imu is None
        self._T_odom_imu = T_odom_imu if is_new else self._T_odom_imu
        return is_new

    def continue_from(self, T_world_imu: Array, scale_sigma: float) -> None:
        """A new filter takes over where the last one ended."""
        last = T_world_imu if self._T_odom_imu is None else self._T_odom_imu
        self._T_odom_world, self._lag = level_anchor(last, T_world_imu), np.zeros(3)
        self._scale_sigma, self._origin = scale_sigma, last[:3, 3]
        self._inherited = self._position_covariance

    def absorb(self, T_before: Array, T_after: Array) -> None:
        """Hide a correction from the map for good."""
        self._T_odom_world = level_anchor(self._T_odom_world @ T_before, T_after)

    def defer(self, T_before: Array, T_after: Array) -> None:
        """Spread a correction from tracks over the coming frames."""
        self._lag += self._T_odom_world[:3, :3] @ (T_after[:3, 3] - T_before[:3, 3])

    def advance(self, filter_: Filter, seconds: float) -> Odometry:
        speed = float(np.linalg.norm(filter_.motion.velocity))
        allowed = seconds * (_CATCH_UP_SPEED + _CATCH_UP_SHARE * speed)
        self._lag *= max(1 - allowed / max(float(np.linalg.norm(self._lag)), 1e-12), 0.0)
        motion = filter_.motion, filter_.angular_velocity
        odometry = self._in_odom(
            *motion, filter_.inertial_covariance, filter_.world_covariance(), filter_
        )
        self._T_odom_imu, self._reckoned = odometry.T_odom_imu, None
        self._position_covariance = odometry.covariance[:3, :3]
        return odometry

    def reckon(self, filter_: Filter) -> tuple[int, Odometry] | None:
        """Dead reckoning from the last frame to the newest IMU sample, for up to a second."""
        _, end_ns = filter_.sensors.motion.span_ns or (0, 0)
        if not 0 <= end_ns - filter_.motion.stamp_ns < _LONGEST_RECKONING_NS:
            return None
        state, P = self._reckoned or (filter_.motion, filter_.inertial_covariance)
        step = filter_.sensors.motion.propagate(state, end_ns, filter_.rig)
        state, P = self._reckoned = step.state, step.transition @ P @ step.transition.T + step.noise
        J = twist_to_pose_error(state.T_world_imu[:3, 3])
        return end_ns, self._in_odom(
            state, step.angular_velocity, P, J @ P[POSE, POSE] @ J.T, filter_
        )

    def _in_odom(
        self,
        state: InertialState,
        angular_velocity: Array,
        P: Array,
        covariance: Array,
        filter_: Filter,
    ) -> Odometry:
        T_odom_imu, R_world_imu = self._T_odom_world @ state.T_world_imu, state.T_world_imu[:3, :3]
        T_odom_imu[:3, 3] -= self._lag
        axes, twist_covariance = np.zeros((2, 6, 6))
        axes[:3, :3] = axes[3:, 3:] = self._T_odom_world[:3, :3]
        twist_covariance[:3, :3] = R_world_imu.T @ P[VELOCITY, VELOCITY] @ R_world_imu
        twist_covariance[3:, 3:] = P[GYRO_BIAS, GYRO_BIAS] + _RATE_VARIANCE
        covariance, velocity = axes @ covariance @ axes.T, state.velocity @ R_world_imu
        covariance[:3, :3] += self._inherited
        if self._scale_sigma:
            way = self._scale_sigma * (T_odom_imu[:3, 3] - self._origin)
            # The scale also drifts, so in a bend the error need not lie along the way.
            covariance[:3, :3] += np.outer(way, way) + 0.1 * (way @ way) * np.diag([1, 1, 0.1])
            twist_covariance[:3, :3] += self._scale_sigma**2 * np.outer(velocity, velocity)
        return Odometry(
            T_odom_imu,
            covariance,
            np.concatenate([velocity, angular_velocity]),
            twist_covariance,
            np.concatenate([state.gyro_bias, state.accel_bias]),
            filter_.time_offset_ns / NS_PER_S,
            self._scale_sigma,
        )
