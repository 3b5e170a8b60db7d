"""The filter's first state."""

from .first_guess import MIN_COMMON_TRACKS, FramePair, fit_gyro_bias
from .initializer import Initializer, Start
