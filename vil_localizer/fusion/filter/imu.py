"""The recent IMU samples."""

import bisect

import numpy as np

from ..._base import NS_PER_S, Array
from ...messages import ImuSample

_KEPT_NS = 12 * NS_PER_S
_SPARE_ROWS = 500
_GAP_PERIODS = 4


class ImuBuffer:
    def __init__(self) -> None:
        self.clear()

    @property
    def first_stamp_ns(self) -> int | None:
        return self._stamps[0] if self._stamps else None

    @property
    def last_stamp_ns(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    def clear(self) -> None:
        self._stamps: list[int] = []
        self._values = np.empty((_SPARE_ROWS, 6))  # a row for each stamp, and then room for more

    def add(self, sample: ImuSample) -> None:
        """The caller sees to it that stamps increase."""
        row = self._values[len(self._stamps)]
        row[:3], row[3:] = sample.angular_velocity, sample.acceleration
        self._stamps.append(sample.stamp_ns)
        if len(self._stamps) == len(self._values):
            stale = bisect.bisect(self._stamps, sample.stamp_ns - _KEPT_NS)
            del self._stamps[:stale]
            self._values = np.vstack([self._values[stale:], np.empty((_SPARE_ROWS, 6))])

    def _rows(self, first: int, end: int) -> Array:
        return self._values[max(first, 0) : min(end, len(self._stamps))]

    def contradicts(self, sample: ImuSample) -> bool:
        """Whether another reading is known for about that time. A repeated or late one is none."""
        k = bisect.bisect_left(self._stamps, sample.stamp_ns)
        if not 0 < k < len(self._stamps):
            return False
        if sample.acceleration.tolist() in self._values[k - 1 : k + 1, 3:].tolist():
            return False
        usual_ns = (self._stamps[-1] - self._stamps[0]) / (len(self._stamps) - 1)
        return self._stamps[k] - self._stamps[k - 1] < _GAP_PERIODS * usual_ns

    def repeats_itself(self) -> bool:
        """Whether any axis gave its last reading three times."""
        axes = self._rows(len(self._stamps) - 3, len(self._stamps)).T.tolist()
        return any(len(set(axis)) == 1 for axis in axes)

    def mean_around(self, stamp_ns: int, reach_ns: int) -> Array:
        """The mean of the readings within reach, or else of the nearest ones."""
        first = min(bisect.bisect_left(self._stamps, stamp_ns - reach_ns), len(self._stamps) - 1)
        end = bisect.bisect_right(self._stamps, stamp_ns + reach_ns)
        rows = self._rows(first, end) if end > first else self._rows(first - 1, first + 1)
        return rows.sum(axis=0) / len(rows)

    def between(self, start_ns: int, end_ns: int) -> Array:
        """Rows of (seconds from `start_ns`, gyroscope, accelerometer) that span the interval."""
        first = max(bisect.bisect_right(self._stamps, min(start_ns, end_ns)) - 1, 0)
        end = bisect.bisect_left(self._stamps, max(start_ns, end_ns)) + 1
        stamps = self._stamps[first:end]
        samples = np.empty((len(stamps), 7))
        samples[:, 0] = [(stamp - start_ns) / NS_PER_S for stamp in stamps]
        samples[:, 1:] = self._rows(first, end)
        return samples
