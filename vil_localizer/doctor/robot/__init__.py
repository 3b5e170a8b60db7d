"""The checks of a robot's topics, frames and calibration, from a bag or from a live graph."""

from .bag import survey_bag
from .checks import check_robot
from .survey import Survey, sensor_topics
