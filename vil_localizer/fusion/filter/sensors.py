"""The sensors as the filter models them."""

import math
from dataclasses import replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...config import Config
from ...geometry import LENSES, MOUNT_PLACE, MOUNT_TURN, Rig
from ...messages import GnssFix, WheelSample
from .imu import ImuBuffer
from .propagation import InertialState, Propagation, propagate
from .readings import Readings

USUAL_PLACE_SIGMA, USUAL_TURN_SIGMA = 0.02, math.radians(2)  # of a mount that states none
WIDEST_TURN = math.radians(15)  # the widest prior on the mount that a filter can work with
_ROUGH = 1.5  # times the usual sigma; a usual one that no motion narrowed is written below this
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
        self.rig, self.mount_place_sigma, self.lens_inflation = self.stated, USUAL_PLACE_SIGMA, 1.0
        self.turn_covariance: Array = np.zeros((3, 3))  # of the mount, beyond the usual
        self.released: set[str] = set()
        # What is stated to be rough is not held at its value.
        place_sigma, turn_sigma = (
            max(self.stated.sigmas.get(group, [0.0])) for group in (MOUNT_PLACE, MOUNT_TURN)
        )
        if place_sigma > _ROUGH * USUAL_PLACE_SIGMA:
            self.mount_place_sigma = place_sigma
            self.released.add(MOUNT_PLACE)
        if turn_sigma > _ROUGH * USUAL_TURN_SIGMA:
            self.turn_covariance = min(turn_sigma, WIDEST_TURN) ** 2 * np.eye(3)
            self.released.add(MOUNT_TURN)
        if abs(np.log(zoom := self.rig.cameras[0].apparent_zoom)) > _RESIZED_SHARE:
            scales = np.array([[zoom], [zoom], [1]])
            cameras = (replace(each, K=scales * each.K) for each in self.rig.cameras)
            self.rig = replace(self.rig, cameras=tuple(cameras))
            self.released |= set(LENSES)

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
        inflation = self.config.imu_noise_scale
        return np.array([inflation * white[0], inflation * white[1], *walks])
