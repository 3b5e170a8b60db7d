"""The recent IMU samples."""

import bisect

import numpy as np

from ..._types import NS_PER_S, Array
from ...messages import ImuSample

_KEPT_NS = 12 * NS_PER_S
_TRIM_EVERY = 500
_GAP_PERIODS = 4


class ImuBuffer:
    def __init__(self) -> None:
        self._stamps: list[int] = []
        self._values: list[list[float]] = []

    @property
    def first_stamp_ns(self) -> int | None:
        return self._stamps[0] if self._stamps else None

    @property
    def last_stamp_ns(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    def clear(self) -> None:
        self._stamps, self._values = [], []

    def add(self, sample: ImuSample) -> None:
        """The caller sees to it that stamps increase."""
        self._stamps.append(sample.stamp_ns)
        self._values.append([*sample.angular_velocity.tolist(), *sample.acceleration.tolist()])
        if len(self._stamps) % _TRIM_EVERY == 0:
            stale = bisect.bisect(self._stamps, sample.stamp_ns - _KEPT_NS)
            del self._stamps[:stale], self._values[:stale]

    def contradicts(self, sample: ImuSample) -> bool:
        """Whether another reading is known for about that time. A repeated or late one is none."""
        k = bisect.bisect_left(self._stamps, sample.stamp_ns)
        if not 0 < k < len(self._stamps):
            return False
        if sample.acceleration.tolist() in (self._values[k][3:], self._values[k - 1][3:]):
            return False
        usual_ns = (self._stamps[-1] - self._stamps[0]) / (len(self._stamps) - 1)
        return self._stamps[k] - self._stamps[k - 1] < _GAP_PERIODS * usual_ns

    def repeats_itself(self) -> bool:
        """Whether any axis gave its last reading three times."""
        return any(len(set(axis)) == 1 for axis in zip(*self._values[-3:], strict=True))

    def mean_around(self, stamp_ns: int, reach_ns: int) -> Array:
        """Of the readings within reach, or else the nearest ones."""
        first = min(bisect.bisect_left(self._stamps, stamp_ns - reach_ns), len(self._stamps) - 1)
        end = bisect.bisect_right(self._stamps, stamp_ns + reach_ns)
        rows = self._values[first:end] or self._values[max(first - 1, 0) : first + 1]
        return np.array([sum(column) for column in zip(*rows, strict=True)]) / len(rows)

    def between(self, start_ns: int, end_ns: int) -> Array:
        """Rows of (seconds from `start_ns`, gyroscope, accelerometer) that span the interval."""
        first = max(bisect.bisect_right(self._stamps, min(start_ns, end_ns)) - 1, 0)
        last = bisect.bisect_left(self._stamps, max(start_ns, end_ns)) + 1
        seconds = [(stamp - start_ns) / NS_PER_S for stamp in self._stamps[first:last]]
        return np.column_stack([seconds, self._values[first:last]])
