"""The kinds of block that the state is made of.

Every pose has its error as a world-frame twist, T = Exp(ξ) T̂, rotation first, so a measurement
depends on differences of twists alone and cannot make the world's yaw observable.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import exp_twist, invert, log_twist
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
    rates: Array = field(default_factory=lambda: np.empty((0, 6)))  # of their twists, a second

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

    def poses_at(self, clones: Array, seconds: Array) -> tuple[Array, Array, Array]:
        """The pose so many seconds after each of these clones, the clone before that time, and the
        share of the way from there to the next clone. Needs two clones.

        Between clones the path is the cubic that has their poses and rates. Beyond the first and
        the last, it goes on at their rates.
        """
        times = (np.array(self.stamps_ns) - self.stamps_ns[0]) / NS_PER_S
        wanted = times[clones] + seconds
        earlier = (times.searchsorted(wanted, "right") - 1).clip(0, len(self) - 2)
        spans = np.diff(times)[earlier, None]
        unclipped = (wanted - times[earlier])[:, None] / spans
        s, steps = (
            unclipped.clip(0, 1),
            log_twist(self.poses[1:] @ invert(self.poses[:-1]))[earlier],
        )
        first, last = spans * self.rates[earlier], spans * self.rates[earlier + 1]
        twists = s * steps + s * (1 - s) * ((1 - s) * (first - steps) - s * (last - steps))
        beyond = exp_twist((unclipped - s) * np.where(s > 0, last, first))
        return beyond @ exp_twist(twists) @ self.poses[earlier], earlier, s[:, 0]

    def jacobian(self, index: int) -> Array:
        """The derivative of one clone's twist by the block's error."""
        return np.eye(6, self.size, 6 * index)
