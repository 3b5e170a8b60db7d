"""The state's blocks, their propagation, and the Kalman update."""

from .blocks import Clones, Vector, corrected
from .calibration import (
    LINEAR_OFFSET_S,
    LINEAR_TURN,
    lens_prior,
)
from .imu import ImuBuffer
from .kalman import SOUND_ANSWERS_REFUSED, WIDE_SIGMAS, Filter, MapView, new_anchor_covariance
from .map_error import shared_covariance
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
from .readings import Readings
from .sensors import WIDEST_TURN, Sensors
from .state import DivergedError
from .views import by_lenses, by_mount, linearize_shutter, twist_rate
