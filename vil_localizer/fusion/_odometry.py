"""The odometry frame: the filter's world, moved so that the published pose never jumps."""

import numpy as np

from .._types import NS_PER_S, Array
from ..geometry._transforms import level_anchor
from ..messages import Odometry
from ._filter import Filter
from ._propagation import GYRO_BIAS

# Corrections from tracks are let in at this speed, plus this share of the robot's own.
_CATCH_UP_SPEED = 0.1
_CATCH_UP_SHARE = 0.3
_RATE_SIGMA = 0.01


class SmoothOdometry:
    def __init__(self) -> None:
        self._T_odom_world = np.eye(4)
        self._lag = np.zeros(3)  # corrections that are still held back
        self._T_odom_imu: Array | None = None

    def continue_from(self, T_world_imu: Array) -> None:
        """A new filter takes over where the last one ended."""
        last = T_world_imu if self._T_odom_imu is None else self._T_odom_imu
        self._T_odom_world, self._lag = level_anchor(last, T_world_imu), np.zeros(3)

    def absorb(self, T_before: Array, T_after: Array) -> None:
        """Hide a correction from the map for good."""
        self._T_odom_world = level_anchor(self._T_odom_world @ T_before, T_after)

    def defer(self, T_before: Array, T_after: Array) -> None:
        """Spread a correction from tracks over the coming frames."""
        self._lag += self._T_odom_world[:3, :3] @ (T_after[:3, 3] - T_before[:3, 3])

    def advance(self, filter_: Filter, seconds: float) -> Odometry:
        state = filter_.state
        allowed = seconds * (
            _CATCH_UP_SPEED + _CATCH_UP_SHARE * float(np.linalg.norm(state.velocity))
        )
        self._lag *= max(1 - allowed / max(float(np.linalg.norm(self._lag)), 1e-12), 0.0)
        self._T_odom_imu = self._T_odom_world @ state.T_world_imu
        self._T_odom_imu[:3, 3] -= self._lag

        axes, twist_covariance = np.zeros((6, 6)), np.zeros((6, 6))
        axes[:3, :3] = axes[3:, 3:] = self._T_odom_world[:3, :3]
        twist_covariance[:3, :3] = filter_.velocity_covariance()
        twist_covariance[3:, 3:] = filter_.P[GYRO_BIAS, GYRO_BIAS] + _RATE_SIGMA**2 * np.eye(3)
        twist = np.concatenate(
            [state.velocity @ state.T_world_imu[:3, :3], filter_.angular_velocity]
        )
        covariance = axes @ filter_.world_covariance() @ axes.T
        biases, offset_s = (
            np.concatenate([state.gyro_bias, state.accel_bias]),
            filter_.time_offset_ns / NS_PER_S,
        )
        return Odometry(self._T_odom_imu, covariance, twist, twist_covariance, biases, offset_s)
