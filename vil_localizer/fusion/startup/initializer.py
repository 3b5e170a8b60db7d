"""Decides when a filter can start, and from what: rest, wheels, or a window of frames in motion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...messages import Evidence, MapAnswer, Tracks
from ..filter import GYRO_BIAS, VELOCITY, Filter, InertialState, Sensors
from ..measurements import RestDetector, Window, deserves_clone, one_match_a_track
from .fit import START_SIGMAS
from .in_motion import SHORT_SPAN_NS, WindowSolver
from .rolling import state_on_wheels

_FRAME_INTERVAL_NS = int(0.095 * NS_PER_S)
_MIN_SPAN_NS, _MAX_SPAN_NS = int(0.25 * NS_PER_S), int(2.5 * NS_PER_S)
_RETRY_NS = 2 * _FRAME_INTERVAL_NS
_MIN_POINTS = 25
_REST_TILT_SIGMA, _REST_SPEED_SIGMA, _REST_GYRO_BIAS_SIGMA = math.radians(1.5), 0.02, 0.01


@dataclass(frozen=True, eq=False)
class Start:
    filter: Filter
    window: Window
    answer: MapAnswer | None = None  # the one that placed the anchor
    scale_sigma: float = 0.0  # as a share, if the scale had to be assumed


class Initializer:
    """Keeps the latest frames, also beside a running filter, so that a refit can take over."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self.rest, self._window = sensors, RestDetector(), self._new_window(sensors)
        self._answer: MapAnswer | None = None
        self._tried_answer: MapAnswer | None = None
        self.retry()

    def observe(self, tracks: Tracks, answers: list[MapAnswer]) -> None:
        """An answer is kept if it is strong enough to be believed alone."""
        window, config = self._window, self._sensors.config
        self.rest.observe(tracks)
        for answer in answers:
            if answer.evidence is Evidence.STRONG and len(answer.points) >= config.min_inliers:
                self._answer = replace(answer, points=one_match_a_track(answer.points))
        if tracks.is_repeat or self.rest.is_at_rest:  # a repeat's pixels are of an earlier time
            return
        newest, focal_px = next(reversed(window.frames), None), self._sensors.rig.lead.focal_px
        if deserves_clone(tracks, newest, focal_px, _FRAME_INTERVAL_NS):
            window.add(tracks)
            while tracks.stamp_ns - window.frames[0].stamp_ns > _MAX_SPAN_NS:
                window.drop_oldest()

    def retry(self) -> None:
        """The calibration has changed, so earlier failures say nothing."""
        self._last_try_ns, self._pause_ns = 0, _RETRY_NS

    def drop_answer(self) -> None:
        self._answer = None

    def start(self, tracks: Tracks, has_filter: bool) -> Start | None:
        """A filter at this frame, if one can start. Beside another, it must know its scale."""
        sensors, start, frames = self._sensors, None, self._window.frames
        end_ns = tracks.stamp_ns + sensors.time_offset_ns
        if self.rest.is_at_rest:
            start = self._start_at_rest(tracks, end_ns)
        elif frames and frames[-1] is tracks:
            has_wheels = sensors.T_imu_base is not None and sensors.wheels.reach(end_ns - NS_PER_S)
            start = self._start_in_motion(may_assume_scale=not (has_filter or has_wheels))
        if start or tracks.is_repeat or not (found := state_on_wheels(sensors, end_ns)):
            return start
        return self._start_from(*found, tracks)

    @staticmethod
    def _new_window(sensors: Sensors) -> Window:
        return Window(len(sensors.rig.cameras), sensors.config.pixel_sigma_px)

    def _start_at_rest(self, tracks: Tracks, end_ns: int) -> Start | None:
        start_ns = end_ns - min(self.rest.still_for_ns, _MAX_SPAN_NS)
        state = self._sensors.motion.state_at_rest(start_ns, end_ns, self._sensors.rig)
        sigmas = START_SIGMAS.copy()
        sigmas[:2], sigmas[VELOCITY] = _REST_TILT_SIGMA, _REST_SPEED_SIGMA
        sigmas[GYRO_BIAS] = _REST_GYRO_BIAS_SIGMA
        return self._start_from(state, sigmas, tracks) if state else None

    def _start_from(self, state: InertialState, sigmas: Array, tracks: Tracks) -> Start:
        filter_ = Filter(self._sensors, state, np.diag(sigmas**2))
        filter_.propagate(tracks.stamp_ns)
        filter_.clone_pose(tracks.stamp_ns)
        window = self._new_window(self._sensors)
        window.add(tracks)
        return Start(filter_, window)

    def _start_in_motion(self, may_assume_scale: bool) -> Start | None:
        window, stamps = self._window, [frame.stamp_ns for frame in self._window.frames]
        answer = self._answer if self._answer and self._answer.stamp_ns in stamps else None
        has_scale, span_ns = answer is not None or window.shows_depth, stamps[-1] - stamps[0]
        if span_ns < (_MIN_SPAN_NS if has_scale else SHORT_SPAN_NS) or not self._is_due(answer):
            return None
        if len(window.free_observations(self._sensors.rig).starts) <= _MIN_POINTS:
            return None
        solver, scale_sigma = WindowSolver(self._sensors, window, answer), 0.0
        solution = solver.solve()
        # A fit that fails is the dearest, and one that is not urgent can wait.
        is_urgent = solution is not None and may_assume_scale
        self._pause_ns = _RETRY_NS if is_urgent else min(2 * self._pause_ns, NS_PER_S)
        if solution is None or not solution.is_plausible:
            return None
        if not solution.knows_speed(has_scale):
            must_assume = may_assume_scale and not has_scale and span_ns > 0.9 * _MAX_SPAN_NS
            if not (must_assume and (guess := solution.likely_speed())):
                return None
            solution, scale_sigma = solver.at_speed(solution, guess[0]), guess[1]
        return Start(solution.filter, window.emptied(), answer, scale_sigma)

    def _is_due(self, answer: MapAnswer | None) -> bool:
        """Whether the pause since the last try has passed, or a new answer has come."""
        now_ns, is_new = self._window.frames[-1].stamp_ns, answer is not self._tried_answer
        self._tried_answer = answer
        if is_due := abs(now_ns - self._last_try_ns) >= self._pause_ns or bool(answer and is_new):
            self._last_try_ns = now_ns
        return is_due
