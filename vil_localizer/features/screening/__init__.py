"""What a real camera's images hold besides the scene."""

from .mask import Mask
from .repeats import Repeats
from .screen import Screen, ScreenLearner, learners_for
