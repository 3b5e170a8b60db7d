"""What a real camera's images hold besides the scene."""

from .damaged import FrameLoader
from .mask import Mask
from .repeats import Repeats
from .screen import Screen, ScreenLearner, learners_for
from .view_breaks import CORNERS_OF_A_VIEW, ViewBreaks
