"""What updates the filter, a file for each kind."""

from collections.abc import Callable

from .drift import Drift
from .gnss import GnssUpdate
from .landmarks import LandmarkUpdate
from .map import MapUpdate
from .measurement import Context, Measurement
from .rest import RestDetector, RestUpdate, deserves_clone, pixel_motion
from .tracks import TrackUpdate
from .triangulated import window_landmarks
from .wheels import WheelUpdate, base_place_sigma, wheel_travel
from .window import Window, one_match_a_track

# After the frame's pose is cloned, in this order. Each takes from the window what it uses.
MEASUREMENTS: tuple[Callable[[Context], Measurement], ...] = (
    LandmarkUpdate,
    MapUpdate,
    Drift,
    TrackUpdate,
    WheelUpdate,
    GnssUpdate,
)
