"""What updates the filter, a file for each kind."""

from collections.abc import Callable

from .landmark_log import LandmarkLog
from .map import MapUpdate
from .measurement import Context, Measurement
from .rest import RestDetector, RestUpdate, pixel_motion
from .tracks import TrackUpdate
from .window import Window, one_match_a_track

# After the frame's pose is cloned, in this order. The map takes the tracks that it matched first.
MEASUREMENTS: tuple[Callable[[Context], Measurement], ...] = (MapUpdate, TrackUpdate)
