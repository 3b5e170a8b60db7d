"""IMU, tracks and map answers to a state. docs/derivations.md has the equations."""

from .diagnosis import NO_COMMON_TIME, RESIZED, WRONG_LENS, unlikely_units
from .fuser import Fuser
from .hint import read_rough_pose
from .inputs import Inputs
from .refined import RefinedCalibration, corrections
from .startup import IN_DEGREES, MISFIT

__all__ = ["Fuser", "RefinedCalibration"]
