"""One frame on its way through the filter: what came in, and how well it fitted."""

from dataclasses import dataclass, field

from ..messages import MapAnswer, Tracks


@dataclass(eq=False)
class Step:
    """Measurements fill in their outcomes, and monitors read them."""

    tracks: Tracks
    elapsed_ns: int
    answers: list[MapAnswer]
    still_for_ns: int  # by the images
    is_held: bool = False  # by an update at rest
    is_rest_refused: bool = False  # the images stand still, but the IMU does not
    is_cloned: bool = False
    wheels_fit: bool = False  # their latest readings
    tracks_passed: list[bool] = field(default_factory=list)  # the gate, for each finished track
