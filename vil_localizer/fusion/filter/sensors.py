"""The sensors as the filter models them."""

import copy
import math
from dataclasses import replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...config import Config
from ...geometry import MOUNT_PLACE, MOUNT_TURN, Rig, lens_group
from ...messages import GnssFix, WheelSample
from .imu import ImuBuffer
from .motion import ImuMotion, Motion
from .propagation import InertialState, Propagation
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
        self.motion: Motion = ImuMotion(self.imu, config)
        self.wheels: Readings[WheelSample] = Readings()
        self.fixes: Readings[GnssFix] = Readings()
        self.T_imu_base: Array | None = None
        self.restore()

    def restore(self) -> None:
        self.rig, self.mount_place_sigma = self.stated, USUAL_PLACE_SIGMA
        self.doubted: set[str] = set()  # groups that may be off by far more than is usual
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
        if abs(np.log(zoom := self.rig.lead.apparent_zoom)) > _RESIZED_SHARE:
            scales = np.array([[zoom], [zoom], [1]])
            cameras = (replace(each, K=scales * each.K) for each in self.rig.cameras)
            self.rig = replace(self.rig, cameras=tuple(cameras))
            self.released |= set(map(lens_group, range(len(self.rig.cameras))))

    def with_rig(self, rig: Rig) -> "Sensors":
        """A copy that shares the readings."""
        other = copy.copy(self)
        other.rig = rig
        return other

    def doubting(self, groups: set[str]) -> "Sensors":
        other = self.with_rig(self.rig)
        other.doubted = groups
        return other

    def releasing(self, groups: set[str]) -> "Sensors":
        other = self.with_rig(self.rig)
        other.released = self.released | groups
        return other

    @property
    def time_offset_ns(self) -> int:
        return round(self.rig.time_offset_s * NS_PER_S)

    def propagate(self, state: InertialState, end_ns: int) -> Propagation:
        return self.motion.propagate(state, end_ns, self.rig)

    def turn(self, start_ns: int, end_ns: int, gyro_bias: Array) -> Propagation:
        """What the motion model makes of that time, from no rotation and no speed."""
        start = InertialState(start_ns, np.eye(4), np.zeros(3), gyro_bias, np.zeros(3))
        return self.propagate(start, end_ns)
