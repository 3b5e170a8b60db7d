"""The sensors as the filter models them."""

from dataclasses import dataclass, field

import numpy as np

from ..._types import NS_PER_S, Array
from ...config import Config
from ...geometry import Rig
from .imu import ImuBuffer
from .propagation import InertialState, Propagation, propagate


@dataclass(frozen=True, eq=False)
class Sensors:
    rig: Rig
    config: Config
    imu: ImuBuffer = field(default_factory=ImuBuffer)

    @property
    def time_offset_ns(self) -> int:
        return round(self.rig.time_offset_s * NS_PER_S)

    def propagate(self, state: InertialState, end_ns: int) -> Propagation:
        end_ns = max(end_ns, state.stamp_ns)
        samples = self.imu.between(state.stamp_ns, end_ns)
        return propagate(state, samples, end_ns, self.config.gravity, self._densities())

    def _densities(self) -> Array:
        noise = self.rig.imu_noise
        white = noise.gyroscope_noise_density, noise.accelerometer_noise_density
        walks = noise.gyroscope_random_walk, noise.accelerometer_random_walk
        return np.array([*(self.config.imu_noise_scale * density for density in white), *walks])
