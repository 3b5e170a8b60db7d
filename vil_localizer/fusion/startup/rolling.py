"""A first state from wheels and the IMU, which needs neither images nor acceleration."""

import math

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import cross_rows, level_rotation, make_transform
from ..filter import GYRO_BIAS, VELOCITY, InertialState, Sensors
from ..measurements import base_place_sigma, wheel_travel
from .fit import START_SIGMAS

_HALF_SPAN_NS = NS_PER_S // 10
_LEAST_SPEED_SIGMA, _SPEED_SHARE = 0.02, 0.15
_LEAST_TILT_SIGMA = math.radians(2)
_LEAST_BIAS_SIGMA, _TURN_SHARE = 0.02, 0.4


def state_on_wheels(sensors: Sensors, end_ns: int) -> tuple[InertialState, Array] | None:
    """A state and its sigmas, which are wide, since the wheels' own errors are not known yet."""
    last_ns = next((t for t in (end_ns, end_ns - _HALF_SPAN_NS) if sensors.wheels.reach(t)), None)
    if sensors.T_imu_base is None or last_ns is None:
        return None
    middle_ns, seconds = last_ns - _HALF_SPAN_NS, _HALF_SPAN_NS / NS_PER_S
    before = wheel_travel(sensors.wheels, middle_ns - _HALF_SPAN_NS, middle_ns)
    after = wheel_travel(sensors.wheels, middle_ns, last_ns)
    if (
        not (before and after)
        or (sensors.imu.first_stamp_ns or last_ns) > middle_ns - _HALF_SPAN_NS
    ):
        return None
    R, base = sensors.T_imu_base[:3, :3], sensors.T_imu_base[:3, 3]
    rates, change = (after.way + before.way) / (2 * seconds), (after.way - before.way) / seconds**2
    readings, turning = sensors.imu.mean_around(middle_ns, _HALF_SPAN_NS), rates[2] * R[:, 2]
    velocity = R[:, :2] @ rates[:2] - cross_rows(turning, base)
    # The wheels' acceleration is too noisy to take off, so it only widens the sigmas.
    force = readings[3:] - cross_rows(turning, velocity)
    R_world_imu, push = level_rotation(force), float(np.linalg.norm(change[:2]))
    noise = np.hypot(before.scatter, after.scatter) / (2 * seconds)
    sigmas = START_SIGMAS.copy()
    sigmas[:2] = math.hypot(_LEAST_TILT_SIGMA, push / sensors.config.gravity)
    sigmas[VELOCITY] = math.hypot(
        _LEAST_SPEED_SIGMA, _SPEED_SHARE * math.hypot(*velocity), *noise[:2], 2 * seconds * push
    )
    sigmas[VELOCITY] = np.hypot(sigmas[VELOCITY], rates[2] * base_place_sigma(sensors.config))
    sigmas[GYRO_BIAS] = math.hypot(_LEAST_BIAS_SIGMA, _TURN_SHARE * rates[2], noise[2])
    T_world_imu, bias = make_transform(R_world_imu, np.zeros(3)), readings[:3] - turning
    return InertialState(middle_ns, T_world_imu, R_world_imu @ velocity, bias, np.zeros(3)), sigmas
