"""The kinds of block that the state is made of.

Every pose has its error as a world-frame twist, T = Exp(ξ) T̂, rotation first, so a measurement
depends on differences of twists alone and cannot make the world's yaw observable.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import Array
from ...geometry import exp_twist
from .propagation import ACCEL_BIAS, GYRO_BIAS, INERTIAL_SIZE, POSE, VELOCITY, InertialState

_POSE_AND_VELOCITY_TWISTS = np.array([np.r_[POSE], np.r_[:3, VELOCITY]])


def corrected(state: InertialState, error: Array) -> InertialState:
    by_pose, by_velocity = exp_twist(error[_POSE_AND_VELOCITY_TWISTS])
    return replace(
        state,
        T_world_imu=by_pose @ state.T_world_imu,
        velocity=by_velocity[:3, :3] @ state.velocity + by_velocity[:3, 3],
        gyro_bias=state.gyro_bias + error[GYRO_BIAS],
        accel_bias=state.accel_bias + error[ACCEL_BIAS],
    )


@dataclass(eq=False)
class Vector:
    """Numbers whose error is their difference."""

    value: Array

    @property
    def size(self) -> int:
        return self.value.size

    def correct(self, error: Array) -> None:
        self.value = self.value + error.reshape(self.value.shape)


@dataclass(eq=False)
class Inertial:
    value: InertialState
    size: int = INERTIAL_SIZE

    def correct(self, error: Array) -> None:
        self.value = corrected(self.value, error)


@dataclass(eq=False)
class Pose:
    value: Array | None = None
    size: int = 6

    def correct(self, error: Array) -> None:
        if self.value is not None:
            self.value = exp_twist(error) @ self.value


@dataclass(eq=False)
class Clones:
    """The IMU's poses at recent times, oldest first."""

    stamps_ns: list[int] = field(default_factory=list)
    poses: Array = field(default_factory=lambda: np.empty((0, 4, 4)))
    rates: Array = field(default_factory=lambda: np.empty((0, 6)))  # of their twists

    def __len__(self) -> int:
        return len(self.poses)

    @property
    def size(self) -> int:
        return 6 * len(self)

    def correct(self, error: Array) -> None:
        self.poses = exp_twist(error.reshape(-1, 6)) @ self.poses

    def append(self, stamp_ns: int, pose: Array, rate: Array) -> None:
        self.stamps_ns.append(stamp_ns)
        self.poses, self.rates = np.vstack([self.poses, [pose]]), np.vstack([self.rates, rate])

    def drop_oldest(self) -> None:
        del self.stamps_ns[0]
        self.poses, self.rates = self.poses[1:], self.rates[1:]

    def jacobian(self, index: int) -> Array:
        """Of one clone's twist."""
        return np.eye(6, self.size, 6 * index)
