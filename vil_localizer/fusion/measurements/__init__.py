"""What updates the filter, a file for each kind."""

from .budget import InformationBudget
from .landmark_log import LandmarkLog
from .map import update_from_answer
from .rest import RestDetector, hold_still, pixel_motion
from .window import Window, one_match_a_track
