"""The state's blocks, their propagation, and the Kalman update."""

from .blocks import Clones, Vector, corrected
from .calibration import (
    LINEAR_OFFSET_S,
    LINEAR_TURN,
    Calibration,
)
from .imu import ImuBuffer
from .kalman import SOUND_ANSWERS_REFUSED, WIDE_SIGMAS, Filter, MapView, new_anchor_covariance
from .map_error import shared_covariance
from .motion import Motion
from .propagation import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    POSE,
    UNRESOLVED_SHARE,
    VELOCITY,
    InertialState,
    Propagation,
    propagate,
)
from .readings import Readings
from .sensors import WIDEST_TURN, Sensors
from .stamp_gate import MAX_GAP_NS, StampGate
from .state import DivergedError, State
from .views import at_their_times, with_calibration
