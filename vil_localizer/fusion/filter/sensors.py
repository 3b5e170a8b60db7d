"""The sensors as the filter models them."""

from dataclasses import replace

import numpy as np

from ..._types import NS_PER_S, Array
from ...config import Config
from ...geometry import Rig
from ...messages import GnssFix, WheelSample
from .imu import ImuBuffer
from .propagation import InertialState, Propagation, propagate
from .readings import Readings

LENSES = "intrinsics", "right intrinsics"
# A principal point is rarely this share of its value off the middle, along both axes alike.
_RESIZED_SHARE = 0.15


class Sensors:
    """`rig` is the calibration that a new filter starts from: the stated one, less what has been
    found wrong with it. `released` names the groups that were.
    """

    def __init__(self, rig: Rig, config: Config) -> None:
        self.stated, self.config, self.imu = rig, config, ImuBuffer()
        self.wheels: Readings[WheelSample] = Readings()
        self.fixes: Readings[GnssFix] = Readings()
        self.T_imu_base: Array | None = None
        self.restore()

    def restore(self) -> None:
        self.rig, self.mount_place_sigma, self.lens_inflation = self.stated, 0.02, 1.0
        self.turn_covariance: Array = np.zeros((3, 3))  # of the mount, beyond the usual
        self.released: set[str] = set()
        if abs(np.log(zoom := self.rig.cameras[0].apparent_zoom)) > _RESIZED_SHARE:
            scales = np.array([zoom] * 4 + [1, 1])
            cameras = (each.with_intrinsics(scales * each.intrinsics) for each in self.rig.cameras)
            self.rig = replace(self.rig, cameras=tuple(cameras))
            self.released = set(LENSES)

    @property
    def time_offset_ns(self) -> int:
        return round(self.rig.time_offset_s * NS_PER_S)

    def propagate(
        self, state: InertialState, end_ns: int, accelerometer_scale: Array | None = None
    ) -> Propagation:
        end_ns = max(end_ns, state.stamp_ns)
        samples = self.imu.between(state.stamp_ns, end_ns)
        is_given = accelerometer_scale is not None
        samples[:, 4:] *= accelerometer_scale if is_given else self.rig.accelerometer_scale
        return propagate(state, samples, end_ns, self.config.gravity, self._densities())

    def turn(self, start_ns: int, end_ns: int, gyro_bias: Array) -> Propagation:
        """From no rotation and no speed."""
        start = InertialState(start_ns, np.eye(4), np.zeros(3), gyro_bias, np.zeros(3))
        return self.propagate(start, end_ns)

    def _densities(self) -> Array:
        noise = self.rig.imu_noise
        white = noise.gyroscope_noise_density, noise.accelerometer_noise_density
        walks = noise.gyroscope_random_walk, noise.accelerometer_random_walk
        return np.array([*(self.config.imu_noise_scale * density for density in white), *walks])
