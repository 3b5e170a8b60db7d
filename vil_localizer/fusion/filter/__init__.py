"""The state's blocks, their propagation, and the Kalman update."""

from .blocks import Vector, corrected
from .imu import ImuBuffer
from .kalman import WIDE_SIGMAS, Filter, new_anchor_covariance
from .propagation import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    POSE,
    UNRESOLVED_SHARE,
    VELOCITY,
    InertialState,
    pose_in_the_past,
    propagate,
)
from .sensors import Sensors
from .state import DivergedError
