"""The fuser stage: orders its inputs, starts and restarts the filter, and states its belief."""

import logging
from collections import Counter, deque

import numpy as np

from .._types import NS_PER_S, Array
from ..config import Config
from ..geometry import Rig
from ..messages import (
    Estimate,
    Evidence,
    ImuSample,
    MapAnswer,
    Needs,
    Odometry,
    Prediction,
    Status,
    Tracks,
)
from . import _warm_up
from ._hint import PoseHint, usual_sigmas
from ._initializer import Initializer
from ._msckf import Msckf, deserves_clone
from ._odometry import SmoothOdometry
from ._rest import RestDetector
from ._sensors import Sensors

_log = logging.getLogger(__name__)
_MAX_WAITING = 30
_MAX_GAP_NS = NS_PER_S
_STARTUP_INTERVAL_NS = int(0.095 * NS_PER_S)
_MAX_READING = 2000.0


class Fuser:
    """Feed it as data arrives. A frame's estimate comes out once the IMU has reached its stamp.

    `needs` says what the map wants in a prediction. `counts` tallies what was used and dropped;
    `last_failure` is why it last restarted.
    """

    def __init__(self, rig: Rig, config: Config) -> None:
        self._sensors = Sensors(rig.in_use(config.use_stereo), config)
        self._waiting: deque[Tracks] = deque()
        self._answers: deque[MapAnswer] = deque(maxlen=_MAX_WAITING)
        self._rest, self._odometry = RestDetector(), SmoothOdometry()
        self._initializer = Initializer(self._sensors)
        self._msckf: Msckf | None = None
        self._hint: PoseHint | None = None
        self._last_frame_ns: int | None = None
        self._was_localized = False
        self.needs = Needs()
        self.counts: Counter[str] = Counter()
        self.last_failure = ""

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        _warm_up.warm_up()

    def on_imu(self, sample: ImuSample) -> list[Estimate]:
        last_ns = self._sensors.imu.last_stamp_ns
        readings = (*sample.angular_velocity.tolist(), *sample.acceleration.tolist())
        if not sum(map(abs, readings)) < _MAX_READING:
            self.counts["IMU samples not finite"] += 1
            return []
        if last_ns is not None and abs(sample.stamp_ns - last_ns) > _MAX_GAP_NS:
            self._sensors = Sensors(self._sensors.rig, self._sensors.config)
            self._waiting.clear()
            self._last_frame_ns = None
            self._restart("the IMU's stamps jumped")
        elif last_ns is not None and sample.stamp_ns <= last_ns:
            self.counts["IMU samples out of order"] += 1
            return []
        self._sensors.imu.add(sample)
        return self._process_waiting()

    def on_tracks(self, tracks: Tracks) -> list[Estimate]:
        if len(self._waiting) == _MAX_WAITING:
            self._waiting.popleft()
            self.counts["frames without IMU"] += 1
        self._waiting.append(tracks)
        return self._process_waiting()

    def on_answer(self, answer: MapAnswer) -> None:
        """Take a map answer, however late. It is applied with the next frame."""
        self._answers.append(answer)

    def set_initial_pose(self, T_map_imu: Array, sigmas: Array | None = None) -> None:
        """Give up the map pose, and look for it around this one, which holds at the next image.

        `sigmas` are of x, y, z and yaw; by default, those of the settings.
        """
        self._hint = PoseHint(
            T_map_imu, usual_sigmas(self._sensors.config) if sigmas is None else np.asarray(sigmas)
        )

    def _process_waiting(self) -> list[Estimate]:
        estimates, imu = [], self._sensors.imu
        while self._waiting and imu.first_stamp_ns is not None and imu.last_stamp_ns is not None:
            tracks = self._waiting[0]
            offset_ns = (self._msckf.filter if self._msckf else self._sensors).time_offset_ns
            if tracks.stamp_ns + offset_ns > imu.last_stamp_ns:
                break
            self._waiting.popleft()
            if tracks.stamp_ns + offset_ns < imu.first_stamp_ns:
                self.counts["frames without IMU"] += 1
            elif self._last_frame_ns is not None and tracks.stamp_ns <= self._last_frame_ns:
                self.counts["frames out of order"] += 1
            else:
                estimates.append(self._on_frame(tracks))
        return estimates

    def _on_frame(self, tracks: Tracks) -> Estimate:
        if tracks.stamp_ns - (self._last_frame_ns or tracks.stamp_ns) > 5 * _MAX_GAP_NS:
            self._restart("no images for a long time")
        self._last_frame_ns = tracks.stamp_ns
        self._rest.observe(tracks)
        answers = [answer for answer in self._answers if answer.stamp_ns < tracks.stamp_ns]
        self._answers = deque((a for a in self._answers if a not in answers), _MAX_WAITING)
        if self._msckf is None:
            self._try_to_start(tracks, answers)
            answers = []
        if self._msckf is None:
            return self._estimate(tracks, None)
        odometry = self._msckf.step(tracks, self._rest, answers)
        if failure := self._msckf.failure():
            self._restart(failure)
            return self._estimate(tracks, None)
        return self._estimate(tracks, odometry)

    def _try_to_start(self, tracks: Tracks, answers: list[MapAnswer]) -> None:
        initializer, sensors, start = self._initializer, self._sensors, None
        for answer in answers:
            if (
                answer.evidence is Evidence.STRONG
                and len(answer.points) >= sensors.config.min_inliers
            ):
                initializer.add_answer(answer)
        if self._rest.is_at_rest:
            start = initializer.start_at_rest(tracks, self._rest.still_for_ns)
        elif deserves_clone(
            tracks, initializer.newest_frame, sensors.rig.cameras[0].focal_px, _STARTUP_INTERVAL_NS
        ):
            initializer.add_frame(tracks)
            start = initializer.start_in_motion()
        if start is not None:
            self._msckf = Msckf(sensors, start, self._odometry, self.counts)

    def _restart(self, cause: str) -> None:
        if self._msckf is not None:
            _log.warning("restarting the filter: %s", cause)
            self.counts["restarts"] += 1
            self.last_failure = cause
        self._msckf, self._initializer = None, Initializer(self._sensors)
        self._rest = RestDetector()

    def _pass_on_hint(self, stamp_ns: int) -> None:
        hint, msckf = self._hint, self._msckf
        if hint is None:
            return
        was_waiting, hint.stamp_ns = hint.stamp_ns is not None, hint.stamp_ns or stamp_ns
        if msckf is not None:
            # A filter that started from a map answer knows better than a hint from before it.
            if not (was_waiting and msckf.map_link.is_trusted):
                msckf.map_link.guess(hint.T_map_imu, *hint.in_world(self._sensors, msckf.filter))
            self._hint = None

    def _estimate(self, tracks: Tracks, odometry: Odometry | None) -> Estimate:
        self._pass_on_hint(tracks.stamp_ns)
        located = self._msckf.map_link.pose() if self._msckf else None
        if located is not None:
            status, self._was_localized = Status.LOCALIZED, True
        elif self._was_localized:
            status = Status.LOST
        else:
            status = Status.ODOMETRY_ONLY if odometry else Status.INITIALIZING
        prediction = self._predict(tracks.stamp_ns) if tracks.is_keyframe else None
        T_map_imu, covariance = located or (None, None)
        return Estimate(tracks.stamp_ns, status, odometry, T_map_imu, covariance, prediction)

    def _predict(self, stamp_ns: int) -> Prediction:
        if self._msckf is not None:
            return self._msckf.predict(stamp_ns, self.needs.landmarks)
        if self._hint is None:
            return Prediction(stamp_ns)
        T_map_camera = self._hint.T_map_imu @ self._sensors.rig.cameras[0].T_imu_camera
        return Prediction(
            stamp_ns, T_map_camera=T_map_camera, covariance=self._hint.covariance_at(stamp_ns)
        )
