"""Monitors of the sensors. Each sees every frame, and says what it finds."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

from ..._base import NS_PER_S, Array
from ...features import ViewBreaks
from ..filter import VELOCITY, Filter
from ..step import Finding, Report, Step
from .map_monitor import FixMonitor, MapMonitor, UncertaintyMonitor

_MAX_SPEED_SIGMA = 1.0
_LONG_RUN_TRACKS, _RECENT_TRACKS, _PASSING_BY_CHANCE = 300, 16, 2
_MIN_SHARE_PASSING = 0.15  # on a plain wall, most corners are noise
_BRIEF_REFUSED_REST_NS, _MAX_REFUSED_REST_NS = NS_PER_S // 5, 2 * NS_PER_S


class Monitor(Protocol):
    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]: ...


class ViewMonitor:
    def __init__(self) -> None:
        self._breaks = ViewBreaks()

    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        self._breaks.observe(step.tracks.ids)
        # Corners that cannot be followed may be the noise of a dark image, which wheels bridge.
        if self._breaks.has_recovered if step.wheels_fit else self._breaks.is_new_view:
            yield Report(Finding.VIEW_BROKEN, "the view broke off, so the robot may have moved")


class TrackMonitor:
    """When tracks fail their gate, images and IMU disagree, and the covariance means nothing."""

    def __init__(self) -> None:
        self._passed: deque[bool] = deque(maxlen=_LONG_RUN_TRACKS)
        self._recent: deque[bool] = deque(maxlen=_RECENT_TRACKS)

    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        self._passed.extend(step.tracks_passed)
        self._recent.extend(step.tracks_passed)
        if step.is_held:  # they agree, and no new tracks will say so
            self._recent.clear()
        if len(self._recent) == _RECENT_TRACKS and sum(self._recent) <= _PASSING_BY_CHANCE:
            yield Report(Finding.SENSORS_DISAGREE, "the tracks contradict the IMU")
        is_full = len(self._passed) == _LONG_RUN_TRACKS
        if is_full and sum(self._passed) < _MIN_SHARE_PASSING * _LONG_RUN_TRACKS:
            cause = "images and IMU disagree; check the camera-IMU calibration"
            yield Report(Finding.FILTER_FAILED, cause)


class RestMonitor:
    def __init__(self) -> None:
        self._refused_ns = 0

    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        self._refused_ns = self._refused_ns + step.elapsed_ns if step.is_rest_refused else 0
        if self._refused_ns > _BRIEF_REFUSED_REST_NS:
            lasts = self._refused_ns > _MAX_REFUSED_REST_NS
            finding = Finding.FILTER_FAILED if lasts else Finding.SENSORS_DISAGREE
            yield Report(finding, "the images stand still while the IMU moves")


class SpeedMonitor:
    def observe(self, step: Step, filter_: Filter) -> Iterator[Report]:
        limit = max(_MAX_SPEED_SIGMA, 0.5 * math.hypot(*filter_.motion.velocity.tolist()))

        def is_known(covariance: Array) -> bool:
            return bool(abs(covariance[VELOCITY, VELOCITY].trace()) < limit**2)

        # The covariance without the holds is cheaper to get, and never smaller.
        if not (
            is_known(filter_.state.covariance(filter_.inertial))
            or is_known(filter_.inertial_covariance)
        ):
            yield Report(Finding.FILTER_FAILED, "too long without usable images")


MONITORS: tuple[Callable[[], Monitor], ...] = (
    MapMonitor,
    FixMonitor,
    SpeedMonitor,
    ViewMonitor,
    TrackMonitor,
    RestMonitor,
    UncertaintyMonitor,
)
