"""The filter's first state."""

from .alignment import IN_DEGREES, MISFIT, Alignment
from .initializer import Initializer, Start
from .noise import LEAST_SAMPLES, checked_noise
