"""Monitors of the pose in the map: what became of answers and fixes, and how sure it still is."""

import math
from collections.abc import Iterator

import numpy as np

from ..._base import Array
from ...config import Config
from ..filter import Filter
from ..step import Finding, Outcome, Report, Step

_MAX_ROTATION_SIGMA = math.radians(10)
_EMPTY_ANSWERS_WHEN_OUTSIDE = 6
_CLASHES_OF_A_BROKEN_FILTER = 2
REFUSED_FIXES_OF_A_CONFLICT = 20
FIXES_DISAGREE = "the satellite fixes disagree with the pose; check the map's georeference"
_PLACED = {
    Finding.RECOGNIZED: "the map recognized the place",
    Finding.REPEATED: "two answers from the map agree",
}


def is_sharp(covariance: Array, config: Config) -> bool:
    """Whether a pose with this covariance is worth publishing."""
    worst = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]])[:, -1])
    return bool((worst < [config.max_position_sigma, _MAX_ROTATION_SIGMA]).all())


class MapMonitor:
    def __init__(self) -> None:
        self._empty_answers = self._clashes = 0

    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        for outcome in step.outcomes:
            if not outcome.answer.has_pose:
                yield from self._of_silence()
            else:
                yield from self._of_pose(outcome)

    def _of_silence(self) -> Iterator[Report]:
        self._empty_answers += 1
        if self._empty_answers >= _EMPTY_ANSWERS_WHEN_OUTSIDE:
            yield Report(Finding.MAP_SILENT, "the map does not recognize this place")

    def _of_pose(self, outcome: Outcome) -> Iterator[Report]:
        if outcome.conflict:
            metres, radians = np.linalg.norm(outcome.miss.reshape(2, 3), axis=1)
            off = f"{metres:.2f} m and {math.degrees(radians):.0f}° off"
            yield Report(outcome.conflict, f"the map shows another place, {off}")
        self._clashes += outcome.clashes
        if outcome.clashes and self._clashes >= _CLASHES_OF_A_BROKEN_FILTER:
            reason = "the odometry does not lead from one map answer to the next; check the IMU"
            yield Report(Finding.FILTER_FAILED, reason)
        if outcome.placement:
            yield Report(outcome.placement, _PLACED[outcome.placement])
        if outcome.is_used:
            self._empty_answers = 0
            if outcome.confirms:
                self._clashes = 0
                yield Report(Finding.CONFIRMED, "the map confirms the pose")
            else:
                yield Report(Finding.FOLLOWED, "the map fits the predicted pose")


class FixMonitor:
    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        if step.is_placed_by_fixes:
            yield Report(Finding.REPEATED, "the satellite fixes follow the odometry")
        if step.fixes_refused and step.fixes_refused % REFUSED_FIXES_OF_A_CONFLICT == 0:
            yield Report(Finding.WEAK_CONFLICT, FIXES_DISAGREE)


class UncertaintyMonitor:
    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        if step.map_pose and not is_sharp(step.map_pose[1], filter_.sensors.config):
            yield Report(Finding.TOO_UNCERTAIN, "the pose has become too uncertain")
