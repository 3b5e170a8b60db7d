"""The recent readings of a sensor other than the camera and the IMU."""

from collections import deque
from typing import Generic, Protocol, TypeVar

from ..._base import NS_PER_S

_KEPT_NS, _MOST = 4 * NS_PER_S, 4000


class _Stamped(Protocol):
    @property
    def stamp_ns(self) -> int: ...


_Reading = TypeVar("_Reading", bound=_Stamped)


class Readings(Generic[_Reading]):
    """In order. A stamp far from the last begins them anew, so a stray one costs little."""

    def __init__(self) -> None:
        self._readings: deque[_Reading] = deque(maxlen=_MOST)

    def add(self, reading: _Reading) -> None:
        readings = self._readings
        if readings and -NS_PER_S < reading.stamp_ns - readings[-1].stamp_ns <= 0:
            return
        while readings and not 0 < reading.stamp_ns - readings[0].stamp_ns < _KEPT_NS:
            readings.popleft()
        readings.append(reading)

    def between(self, start_ns: int, end_ns: int) -> list[_Reading]:
        return [each for each in self._readings if start_ns < each.stamp_ns <= end_ns]

    def reach(self, stamp_ns: int) -> bool:
        return bool(self._readings) and self._readings[-1].stamp_ns >= stamp_ns
