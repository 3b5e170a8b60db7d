"""One frame on its way through the filter: what came in, and how well it fitted."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base import Array
from ..messages import MapAnswer, Tracks


class Finding(enum.Enum):
    """What a monitor can find. The status follows from these alone."""

    STARTED = enum.auto()
    FILTER_FAILED = enum.auto()
    RECOGNIZED = enum.auto()  # a strong answer, where there is no pose
    REPEATED = enum.auto()  # odometry leads from one answer to the next
    CONFIRMED = enum.auto()  # an answer that was found afresh agrees
    FOLLOWED = enum.auto()  # one that started from the prediction does, which proves nothing
    WEAK_CONFLICT = enum.auto()
    STRONG_CONFLICT = enum.auto()
    MAP_SILENT = enum.auto()
    VIEW_BROKEN = enum.auto()
    SENSORS_DISAGREE = enum.auto()
    TOO_UNCERTAIN = enum.auto()
    DISCARDED = enum.auto()  # by the user
    RESET = enum.auto()


class Report(NamedTuple):
    finding: Finding
    reason: str


@dataclass(eq=False)
class Outcome:
    """What became of one answer from the map."""

    answer: MapAnswer
    is_used: bool = False
    confirms: bool = False  # it was found afresh, and after the last alarm
    conflict: Finding | None = None  # with a trusted pose
    miss: Array = field(default_factory=lambda: np.zeros(6))  # its `pose_error` in a conflict
    clashes: bool = False  # the odometry does not lead to it from the strong answer before
    placement: Finding | None = None  # the grounds on which it placed a new anchor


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
    wheels_fit: bool = False  # their latest readings passed the gate
    tracks_passed: list[bool] = field(default_factory=list)  # the gate, for each finished track
    outcomes: list[Outcome] = field(default_factory=list)
    is_placed_by_fixes: bool = False
    fixes_refused: int = 0  # in a row, up to one in this step
    map_pose: tuple[Array, Array] | None = None  # T_map_imu and its covariance, after all updates
