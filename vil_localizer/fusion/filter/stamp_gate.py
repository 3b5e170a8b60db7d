"""Tells a stray IMU stamp from a gap, or from a clock that has jumped."""

from collections import Counter

from ..._base import NS_PER_S
from ...messages import ImuSample

MAX_GAP_NS = NS_PER_S
_LONGEST_STRAY_RUN = 3
_LEAP_PERIODS = 4
_SMALLEST_LEAP_NS = 30_000_000  # drivers that stamp on arrival give bursts about this far apart


class StampGate:
    """A sample whose stamp leaps is held until the next few follow it, or go back."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._last_ns: int | None = None
        self._period_ns = 0.0
        self._held: list[ImuSample] = []

    def admit(self, sample: ImuSample) -> list[ImuSample]:
        step_ns = 1 if self._last_ns is None else sample.stamp_ns - self._last_ns
        if -MAX_GAP_NS <= step_ns <= 0:
            self._counts["IMU samples out of order"] += 1
            return []
        if 0 < step_ns <= max(_LEAP_PERIODS * self._period_ns, _SMALLEST_LEAP_NS):
            self._drop_held()
            self._last_ns = sample.stamp_ns
            self._period_ns += 0.05 * (step_ns - self._period_ns)
            return [sample]
        if self._held and not 0 < sample.stamp_ns - self._held[-1].stamp_ns <= MAX_GAP_NS:
            self._drop_held()
        self._held.append(sample)
        if len(self._held) <= _LONGEST_STRAY_RUN:
            return []
        run, self._held = self._held, []
        self._last_ns = sample.stamp_ns
        self._period_ns = (sample.stamp_ns - run[0].stamp_ns) / _LONGEST_STRAY_RUN
        return run

    def _drop_held(self) -> None:
        if self._held:
            self._counts["IMU samples with stray stamps"] += len(self._held)
            self._held = []
