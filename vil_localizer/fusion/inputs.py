"""Puts IMU samples, frames and map answers in order, and drops what does not fit."""

import math
from collections import Counter, deque
from collections.abc import Iterator

from ..messages import ImuSample, MapAnswer, Tracks
from .filter import MAX_GAP_NS, ImuBuffer, StampGate

_MAX_WAITING = 30
_MAX_READING = 2000.0
_LASTING_SAMPLES = 20


def _fault_of(sample: ImuSample) -> str:
    force = sum(map(abs, sample.acceleration.tolist()))
    size = force + sum(map(abs, sample.angular_velocity.tolist()))
    if not size < _MAX_READING:
        return "out of range" if math.isfinite(size) else "not finite"
    return "" if force else "without acceleration"  # even a free fall has noise


class Inputs:
    def __init__(self, imu: ImuBuffer, counts: Counter[str]) -> None:
        self._imu, self._counts, self._gate = imu, counts, StampGate(counts)
        self._waiting: deque[Tracks] = deque()
        self._answers: deque[MapAnswer] = deque(maxlen=_MAX_WAITING)
        self._stale_until_ns: int | None = None
        self._faults_in_a_row = self._rivals_in_a_row = 0
        self.last_frame_ns: int | None = None
        self.problem = ""

    @property
    def is_waiting_for_imu(self) -> bool:
        return bool(self._waiting)

    def add_imu(self, sample: ImuSample) -> int:
        """Returns how far the clock has jumped, or 0. A jump discards all that came before it."""
        if fault := _fault_of(sample):
            self._counts[f"IMU samples {fault}"] += 1
            self._faults_in_a_row += 1
            if self._faults_in_a_row >= _LASTING_SAMPLES:
                self.problem = f"the IMU's samples are {fault}; check its driver"
            return 0
        self._faults_in_a_row, self.problem = 0, ""
        admitted, last_ns, jump_ns = self._gate.admit(sample), self._imu.last_stamp_ns, 0
        # A clock that was set back a little gives new readings for times that have had theirs.
        is_rival = not admitted and self._imu.contradicts(sample)
        self._rivals_in_a_row = self._rivals_in_a_row + 1 if is_rival else 0
        if is_set_back := self._rivals_in_a_row == _LASTING_SAMPLES:
            self._gate = StampGate(self._counts)
            admitted = self._gate.admit(sample)
        if (
            admitted
            and last_ns is not None
            and (is_set_back or abs(admitted[0].stamp_ns - last_ns) > MAX_GAP_NS)
        ):
            jump_ns = admitted[0].stamp_ns - last_ns
            self.last_frame_ns = None
            self._stale_until_ns = None
            self._waiting = deque(
                t for t in self._waiting if abs(t.stamp_ns - sample.stamp_ns) < MAX_GAP_NS
            )
            self._answers.clear()
            self._imu.clear()
        for each in admitted:
            self._imu.add(each)
        return jump_ns

    def add_tracks(self, tracks: Tracks) -> None:
        # A frame from the future would hold up all the others.
        while (
            self._waiting and self._waiting[-1].stamp_ns > tracks.stamp_ns > self._newest_sure_ns()
        ):
            self._waiting.pop()
            self._counts["frames out of order"] += 1
        if len(self._waiting) == _MAX_WAITING:
            self._waiting.popleft()
            self._counts["frames without IMU"] += 1
        self._waiting.append(tracks)

    def _newest_sure_ns(self) -> float:
        return -float("inf") if self.last_frame_ns is None else self.last_frame_ns

    def add_answer(self, answer: MapAnswer) -> None:
        self._answers.append(answer)

    def disregard_earlier_answers(self) -> None:
        """Ignore answers about the frames so far, also answers that are still on their way."""
        self._stale_until_ns = self.last_frame_ns

    def next_frame(self, time_offset_ns: int, span_ns: tuple[int, int] | None) -> Tracks | None:
        """The oldest frame within the span that the motion model has reached."""
        while self._waiting and span_ns:
            first_ns, last_ns = span_ns
            if self._waiting[0].stamp_ns + time_offset_ns > last_ns:
                break
            tracks = self._waiting.popleft()
            if tracks.stamp_ns <= self._newest_sure_ns():
                self._counts["frames out of order"] += 1
            elif tracks.stamp_ns + time_offset_ns < first_ns:
                self._counts["frames without IMU"] += 1
            else:
                self.last_frame_ns = tracks.stamp_ns
                return tracks
        return None

    def answers_before(self, stamp_ns: int) -> Iterator[MapAnswer]:
        for answer in [self._answers.popleft() for _ in range(len(self._answers))]:
            if stamp_ns <= answer.stamp_ns < stamp_ns + MAX_GAP_NS:
                self._answers.append(answer)
            elif (self._stale_until_ns or 0) < answer.stamp_ns < stamp_ns:
                yield answer
