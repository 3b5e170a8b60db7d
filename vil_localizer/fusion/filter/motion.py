"""How the state moves from one frame to the next: the protocol, and the IMU's way."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._base import Array
from ...config import Config
from ...geometry import Rig, level_rotation, make_transform, skew
from .imu import ImuBuffer
from .propagation import ACCEL_BIAS, InertialState, Propagation, pose_in_the_past, propagate

_RATE_REACH_NS = 12_000_000
_MAX_REST_SWAY, _REST_FORCE_SHARE = math.radians(0.2), 0.1


class Motion(Protocol):
    """Stamps are on its own clock. `rig` is the present estimate of the calibration."""

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """The first and last times that it can reach. A frame waits until it is inside."""

    def propagate(self, state: InertialState, end_ns: int, rig: Rig) -> Propagation: ...

    def twist_rate(self, state: InertialState) -> Array:
        """How fast the pose's world-frame twist grows at the state's time."""

    def pose_before(self, state: InertialState, past_ns: int) -> Array: ...

    def state_at_rest(self, start_ns: int, end_ns: int, rig: Rig) -> InertialState | None:
        """The state at the end of a time in which the images stood still, if it felt rest too."""


class ImuMotion:
    def __init__(self, imu: ImuBuffer, config: Config) -> None:
        self._imu, self._config = imu, config

    @property
    def span_ns(self) -> tuple[int, int] | None:
        first_ns, last_ns = self._imu.first_stamp_ns, self._imu.last_stamp_ns
        return None if first_ns is None or last_ns is None else (first_ns, last_ns)

    def propagate(self, state: InertialState, end_ns: int, rig: Rig) -> Propagation:
        end_ns, noise = max(end_ns, state.stamp_ns), rig.imu_noise
        samples = self._imu.between(state.stamp_ns, end_ns)
        force = samples[:, 4:].sum(axis=0) / len(samples)
        samples[:, 4:] *= rig.accelerometer_scale
        white = noise.gyroscope_noise_density, noise.accelerometer_noise_density
        walks = noise.gyroscope_random_walk, noise.accelerometer_random_walk
        densities = np.array([*(self._config.imu_noise_scale * each for each in white), *walks])
        step = propagate(state, samples, end_ns, self._config.gravity, densities)
        # Over one step, an error of scale acts as a bias does.
        by_scale = -step.transition[:, ACCEL_BIAS] * force
        by_scale[ACCEL_BIAS] = 0.0
        return replace(step, by_scale=by_scale)

    def twist_rate(self, state: InertialState) -> Array:
        """The turning is averaged over the samples around that time, to quiet vibration."""
        T, rates = state.T_world_imu, self._imu.mean_around(state.stamp_ns, _RATE_REACH_NS)[:3]
        w = T[:3, :3] @ (rates - state.gyro_bias)
        return np.concatenate([w, state.velocity + skew(T[:3, 3]) @ w])

    def pose_before(self, state: InertialState, past_ns: int) -> Array:
        samples = self._imu.between(state.stamp_ns, past_ns)
        return pose_in_the_past(state, samples, past_ns, self._config.gravity)

    def state_at_rest(self, start_ns: int, end_ns: int, rig: Rig) -> InertialState | None:
        """A frozen camera also stands still, but the gyroscope then turns as no bias would."""
        samples = self._imu.between(start_ns, end_ns)
        seconds, (bias, force) = samples[:, 0], samples[:, 1:].mean(axis=0).reshape(2, 3)
        turns = np.cumsum((samples[1:, 1:4] - bias) * np.diff(seconds)[:, None], axis=0)
        noise = rig.imu_noise.gyroscope_noise_density * math.sqrt(np.ptp(seconds))
        if (
            abs(np.linalg.norm(force) / self._config.gravity - 1) > _REST_FORCE_SHARE
            or np.abs(turns).max(initial=0) >= _MAX_REST_SWAY + 4 * noise
        ):
            return None
        T_world_imu = make_transform(level_rotation(force), np.zeros(3))
        return InertialState(end_ns, T_world_imu, np.zeros(3), bias, np.zeros(3))
