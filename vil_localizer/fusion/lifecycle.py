"""The life of the filter: its start, its refit from a wide prior, and its restart."""

import logging
from collections import Counter

from ..messages import MapAnswer, Odometry, Tracks
from .filter import DivergedError, Sensors
from .hint import Hints
from .integrity import Finding, StatusMachine
from .measurements import Context
from .msckf import Msckf
from .odometry import SmoothOdometry
from .startup import Initializer, Start

_log = logging.getLogger(__name__)


class Lifecycle:
    def __init__(
        self, sensors: Sensors, status: StatusMachine, hints: Hints, counts: Counter[str]
    ) -> None:
        self._sensors, self._status, self._hints, self._counts = sensors, status, hints, counts
        self._initializer, self.odometry = Initializer(sensors), SmoothOdometry()
        self.msckf: Msckf | None = None
        self.last_failure = ""

    def step(self, tracks: Tracks, answers: list[MapAnswer]) -> Odometry | None:
        """The running filter takes the frame. So does a new one, if it is wanted and starts."""
        self._initializer.observe(tracks, answers)
        try:
            odometry = self._run(tracks, answers)
            if self._wants_start() and (start := self._initializer.start(tracks, bool(self.msckf))):
                self._begin(start)
                odometry = self._run(tracks, [])
        except DivergedError:
            self.restart("an update failed numerically")
            return None
        return odometry

    def pass_on_hint(self, stamp_ns: int) -> None:
        msckf = self.msckf
        hint = self._hints.take(stamp_ns, msckf is not None, self._status.trusts_anchor)
        if hint and msckf:
            self._status.report(Finding.DISCARDED, "an initial pose was given")
            msckf.map.guess(hint.T_map_imu, *hint.in_world(self._sensors, msckf.filter))

    def recalibrate(self) -> None:
        """The calibration was found to be far off. A filter that runs on it fits no images."""
        initializer = self._initializer
        if self.msckf is not None:
            self._hints.keep_place()
            self.restart("the calibration was corrected")
        self._initializer = initializer
        initializer.retry()

    def restart(self, cause: str, is_pose_sound: bool = False) -> None:
        if is_pose_sound:  # lines and clouds need somewhere to start looking
            self._hints.keep_last_pose()
        self._status.report(Finding.FILTER_FAILED, cause)
        if self.msckf is not None:
            _log.warning("restarting the filter: %s", cause)
            self._counts["restarts"] += 1
            self.last_failure = cause
        self.drop_filter()

    def drop_filter(self) -> None:
        self.msckf, self._initializer, self._hints.latest = None, Initializer(self._sensors), None

    def forget_map(self, reason: str) -> None:
        self._initializer.drop_answer()
        self._status.report(Finding.DISCARDED, reason)
        if self.msckf is not None:
            self.msckf.map.forget()

    def _run(self, tracks: Tracks, answers: list[MapAnswer]) -> Odometry | None:
        if self.msckf is None:
            return None
        odometry = self.msckf.step(tracks, self._initializer.rest.still_for_ns, answers)
        if self._status.has_filter:
            return odometry
        self.restart(self._status.reason)
        return None

    def _wants_start(self) -> bool:
        """A filter whose scale was assumed, or whose calibration has left the range in which its
        past updates were linear, goes on until a refit of the latest frames can take over.
        """
        if self.msckf is None or not self.msckf.has_scale:
            return True
        calibration = self.msckf.filter.calibration
        if not calibration.has_moved_far:
            return False
        calibration.hand_over(self._sensors)
        if self._status.is_suspect:  # the initializer's answer may be the one in dispute
            self._initializer.drop_answer()
        return True

    def _begin(self, start: Start) -> None:
        if self.msckf is not None and start.answer is None:
            self._hints.keep_place()
            self._status.report(Finding.DISCARDED, "the filter was refitted")
        self._counts["filters started"] += 1
        context = Context(self._sensors, start.filter, start.window, self._status, self._counts)
        self.msckf = Msckf(context, self.odometry, start.scale_sigma)
        how = " with an assumed scale, until the speed changes" if start.scale_sigma else ""
        self._status.report(Finding.STARTED, f"the odometry has started{how}")
        if start.answer is not None:
            self.msckf.map.start_from(start.answer)
        self._initializer.retry()
