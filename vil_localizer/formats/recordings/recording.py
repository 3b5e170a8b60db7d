"""What every kind of recording offers."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import NS_PER_S, Array
from ...errors import InputError
from ...geometry import Rig, Trajectory
from ...messages import Event, ImuSample, Scan, StoredFrame
from ..stamps import stamp_of
from .imu_stream import ImuStream

_log = logging.getLogger(__name__)
_MAX_STEREO_SKEW_NS = 2_000_000
_MAX_ARRIVAL_SKEW_NS = 15_000_000  # under half a period at 30 Hz
_MAX_UNPAIRED = 5
_MISSES_OF_A_SKEW = 5
_KEPT_STAMPS = 300


class Recording(ABC):
    path: Path
    frame_count: int
    has_imu: bool
    is_stereo: bool
    _imu_stream: ImuStream | None = None

    @property
    def notes(self) -> list[str]:
        """What the latest pass over `events` has left out, in words."""
        return [self._imu_stream.note] if self._imu_stream and self._imu_stream.note else []

    @abstractmethod
    def events(self) -> Iterator[ImuSample | StoredFrame]:
        """Stream IMU samples and frames in the order in which they were recorded."""

    @abstractmethod
    def calibration(self) -> Rig:
        """The calibration given on opening, or else the recording's own."""

    @abstractmethod
    def reference_poses(self) -> Trajectory | None:
        """The IMU's true poses, for building maps and judging results. Never for estimating."""

    def all_events(self) -> Iterator[Event]:
        """The same as `events`, with any wheel samples and satellite fixes among them."""
        return self.events()

    def base_mount(self) -> Array | None:
        """T_imu_base, if the recording says where the robot's base is."""
        return None

    def base_height(self) -> float:
        """Of the base's frame above the floor, where `base_footprint` shows it."""
        return 0.0

    def scans(self) -> Iterator[Scan]:
        """Stream the laser scans."""
        raise InputError(
            f"{self.path}: has no laser scans; they are read from a bag's PointCloud2 topic"
        )

    def sources(self) -> list[tuple[str, str]]:
        """Which topics are read, for the user to check."""
        return []

    def frames(self) -> Iterator[StoredFrame]:
        return (event for event in self.events() if isinstance(event, StoredFrame))


class StereoPairer:
    """Pairs left and right images by stamp. A left image with no partner goes on alone."""

    def __init__(self, by_arrival: bool = False) -> None:
        self._max_skew_ns = _MAX_ARRIVAL_SKEW_NS if by_arrival else _MAX_STEREO_SKEW_NS
        self._left: deque[StoredFrame] = deque()
        self._right: deque[StoredFrame] = deque(maxlen=_MAX_UNPAIRED)
        self._right_is_silent = self._has_warned = False
        self._sent_ns: deque[int] = deque(maxlen=_KEPT_STAMPS)  # of the left images that went on
        self._misses: dict[int, int] = {}  # by how much the right image after each of them missed

    def add(self, image: StoredFrame, is_right: bool) -> list[StoredFrame]:
        """Take one image, and return the frames that are now complete."""
        queue, ready = self._right if is_right else self._left, []
        if queue and image.stamp_ns < queue[-1].stamp_ns:  # a stray stamp, or a bag that loops
            ready = [] if is_right else self.flush()
            queue.clear()
        queue.append(image)
        if is_right:
            self._right_is_silent = False
        elif len(self._left) > _MAX_UNPAIRED:
            self._right_is_silent = True
        while self._left and (self._right or self._right_is_silent):
            left = self._left[0]
            skew = self._right[0].stamp_ns - left.stamp_ns if self._right else NS_PER_S
            if skew < -NS_PER_S and len(self._left) == 1:
                break  # the next image of either camera shows which of these two is stray
            if skew < -self._max_skew_ns:
                self._note_miss(self._right.popleft().stamp_ns, left.stamp_ns)
                continue
            right = self._right.popleft().load_image if skew <= self._max_skew_ns else None
            self._sent_ns.append(left.stamp_ns)
            if right is not None:
                self._misses.clear()
            ready.append(StoredFrame(self._left.popleft().stamp_ns, left.load_image, right))
        return ready

    def _note_miss(self, right_ns: int, next_left_ns: int) -> None:
        """One counts for each left image, since more are those of left images that were lost."""
        if self._has_warned or not self._sent_ns:  # the right camera may start first
            return
        miss_ns = min(abs(right_ns - left_ns) for left_ns in (*self._sent_ns, next_left_ns))
        self._misses.setdefault(self._sent_ns[-1], miss_ns)
        self._has_warned = len(self._misses) == _MISSES_OF_A_SKEW
        if self._has_warned and min(self._misses.values()) <= _MAX_STEREO_SKEW_NS:
            _log.warning(
                "right images come over %d frames after the left ones, which go on alone; "
                "lower the resolution or the load",
                _MAX_UNPAIRED,
            )
        elif self._has_warned:
            _log.warning(
                "left and right images are stamped %.1f ms apart, so only the left is used; "
                "stereo needs them taken and stamped within 2 ms",
                min(self._misses.values()) / 1e6,
            )

    def flush(self) -> list[StoredFrame]:
        waiting = list(self._left)
        self._left.clear()
        return waiting


def imu_from_message(message: Any) -> ImuSample:
    """Convert a sensor_msgs Imu, of rclpy or of rosbags."""
    w, a = message.angular_velocity, message.linear_acceleration
    return ImuSample(stamp_of(message), np.array([w.x, w.y, w.z]), np.array([a.x, a.y, a.z]))
