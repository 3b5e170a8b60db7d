"""A rough pose from the user, carried along until the map confirms one."""

import numpy as np

from .._types import NS_PER_S, Array
from ..geometry._transforms import invert
from ._filter import Filter, level_anchor
from ._propagation import InertialState, pose_in_the_past
from ._sensors import Sensors

_POSITION_SIGMA = 1.0
_UNSEEN_SPEED = 1.0  # how fast the doubt grows while no filter follows the robot


class PoseHint:
    def __init__(self, T_map_imu: Array) -> None:
        self._T_map_imu = T_map_imu
        self._stamp_ns: int | None = None  # of the first image that follows the hint
        self._T_map_world: Array | None = None

    def pose(self, sensors: Sensors, stamp_ns: int, filter_: Filter | None) -> tuple[Array, float]:
        """T_map_imu at this image, and its position's sigma."""
        if self._stamp_ns is None:
            self._stamp_ns = stamp_ns
        if filter_ is None:
            self._T_map_world = None
            return self._T_map_imu, _POSITION_SIGMA + _UNSEEN_SPEED * (
                stamp_ns - self._stamp_ns
            ) / NS_PER_S
        if self._T_map_world is None:
            T_world_then = _pose_at(sensors, filter_.state, self._stamp_ns + filter_.time_offset_ns)
            self._T_map_world = invert(level_anchor(T_world_then, self._T_map_imu))
        self._T_map_imu, self._stamp_ns = self._T_map_world @ filter_.state.T_world_imu, stamp_ns
        return self._T_map_imu, _POSITION_SIGMA


def _pose_at(sensors: Sensors, state: InertialState, past_ns: int) -> Array:
    past_ns = int(np.clip(past_ns, sensors.imu.first_stamp_ns, state.stamp_ns))
    samples = sensors.imu.between(state.stamp_ns, past_ns)
    return pose_in_the_past(state, samples, past_ns, sensors.config.gravity)
