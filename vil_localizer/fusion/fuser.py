"""The fuser stage: starts and restarts the filter, and states its belief."""

import logging
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from .._base import NS_PER_S, Array
from ..config import Config
from ..geometry import Rig
from ..messages import (
    Bookmark,
    Estimate,
    GnssFix,
    ImuSample,
    MapAnswer,
    Needs,
    Odometry,
    Prediction,
    Status,
    Tracks,
    WheelSample,
)
from .diagnosis import Diagnosis
from .filter import DivergedError, Sensors
from .hint import PoseHint, usual_sigmas
from .inputs import Inputs
from .integrity import Finding, StatusMachine
from .measurements import Context, RestDetector
from .msckf import Msckf, deserves_clone
from .odometry import SmoothOdometry
from .refined import RefinedCalibration, refined_calibration
from .stamp_gate import MAX_GAP_NS
from .startup import Alignment, Initializer, Start
from .warm_up import load_kernels

_log = logging.getLogger(__name__)
_MAX_IMAGE_GAP_NS = 5 * NS_PER_S
_STARTUP_INTERVAL_NS = int(0.095 * NS_PER_S)


class Fuser:
    """Feed it as data arrives. A frame's estimate comes out once the IMU has reached its stamp.

    `needs` says what the map wants in a prediction. `counts` tallies what was used and dropped;
    `last_failure` is why it last restarted.
    """

    def __init__(self, rig: Rig, config: Config) -> None:
        self.needs = Needs()
        self.counts: Counter[str] = Counter()
        self.last_failure = ""
        self._sensors = Sensors(rig.in_use(config.use_stereo), config)
        self._inputs = Inputs(self._sensors.imu, self.counts)
        self._rest, self._odometry = RestDetector(), SmoothOdometry()
        self._initializer, self._alignment = Initializer(self._sensors), Alignment(self._sensors)
        self._diagnosis = Diagnosis(self._sensors, self._alignment)
        self._msckf: Msckf | None = None
        self._hint: PoseHint | None = None
        self._given_hint: PoseHint | None = None  # the user's, kept for a bag that loops
        self._latest: Estimate | None = None
        self._status = StatusMachine()

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        load_kernels()

    @property
    def problem(self) -> str:
        """What seems wrong with the calibration or a sensor; empty if nothing does."""
        of_filter = self._msckf.problem if self._msckf else ""
        return self._inputs.problem or self._diagnosis.problem or of_filter

    @property
    def corrections(self) -> dict[str, str]:
        """For each stated value of the calibration that proved wrong, what is used instead."""
        return self._diagnosis.corrections

    def calibration(self) -> RefinedCalibration | None:
        """All that the running filter has learned of it."""
        return refined_calibration(self._msckf.filter, self._sensors) if self._msckf else None

    @property
    def reason(self) -> str:
        """Why the status is what it is."""
        return self._status.reason

    @property
    def is_waiting_for_imu(self) -> bool:
        return self._inputs.is_waiting_for_imu

    def on_imu(self, sample: ImuSample) -> list[Estimate]:
        if jump_ns := self._inputs.add_imu(sample):
            self._alignment.forget_frames()
            if jump_ns > -MAX_GAP_NS:
                self._restart_near_last_pose("the IMU's stamps jumped")
            else:
                self._restart("the IMU's stamps went back")
                self._begin_again(sample.stamp_ns)
        return self._process_waiting()

    def on_tracks(self, tracks: Tracks) -> list[Estimate]:
        if self._hint:
            self._hint.note_image(tracks.stamp_ns)
        self._inputs.add_tracks(tracks)
        return self._process_waiting()

    def on_wheels(self, sample: WheelSample) -> None:
        """They are used once `set_base` has said where the base is."""
        if math.isfinite(sample.speed + sample.yaw_rate + sample.side_speed):
            self._sensors.wheels.add(sample)
        else:
            self.counts["wheel samples not finite"] += 1

    def on_fix(self, fix: GnssFix) -> None:
        if np.isfinite([*fix.position[:2], *fix.sigmas]).all() and (fix.sigmas > 0).all():
            self._sensors.fixes.add(fix)

    def set_base(self, T_imu_base: Array | None) -> None:
        """The pose of the frame whose motion the wheels report: x forward and z up."""
        self._sensors.T_imu_base = T_imu_base

    def on_answer(self, answer: MapAnswer) -> None:
        """Take a map answer, however late. It is applied with the next frame."""
        self._inputs.add_answer(answer)

    def odometry_now(self) -> tuple[int, Odometry] | None:
        """The odometry at the newest IMU sample, and that sample's stamp."""
        return self._odometry.reckon(self._sensors, self._msckf.filter) if self._msckf else None

    def set_initial_pose(self, T_map_imu: Array, sigmas: Array | None = None) -> None:
        """Give up the map pose, and look for it around this one, which holds at the next image.

        `sigmas` are of x, y, z and yaw; by default, those of the settings.
        """
        self._hint = self._given_hint = PoseHint(
            T_map_imu, usual_sigmas(self._sensors.config) if sigmas is None else np.asarray(sigmas)
        )

    def relocalize(self) -> None:
        """Forget the map pose, and search the whole map. The odometry goes on."""
        self._inputs.disregard_earlier_answers()
        self._initializer.drop_answer()
        self._hint = self._given_hint = self._latest = None
        self._status.report(Finding.DISCARDED, "asked to search the whole map")
        if self._msckf is not None:
            self._msckf.map.forget()

    def reset(self) -> None:
        """Start afresh. The odometry frame carries on from where it was."""
        self._status.report(Finding.RESET, "asked to start afresh")
        self.relocalize()
        self._drop_filter()
        self._sensors.restore()
        self._alignment = Alignment(self._sensors)
        self._diagnosis = Diagnosis(self._sensors, self._alignment)

    def resume(self, bookmark: Bookmark) -> None:
        """Carry on from another fuser's last state. Too late once this one has started."""
        config = self._sensors.config
        if self._odometry.resume(bookmark.T_odom_imu):
            has_left = np.linalg.norm(bookmark.T_odom_imu[:3, 3]) > config.initial_position_sigma
            initial = None if has_left else self._hint
            self._hint = PoseHint.from_bookmark(bookmark, config) or initial

    def _process_waiting(self) -> list[Estimate]:
        estimates = []
        while self._inputs.is_waiting_for_imu:
            last_ns = self._inputs.last_frame_ns
            clock = self._msckf.filter if self._msckf else self._sensors
            if (tracks := self._inputs.next_frame(clock.time_offset_ns)) is None:
                break
            if last_ns is not None and tracks.stamp_ns - last_ns > _MAX_IMAGE_GAP_NS:
                self._restart_near_last_pose("no images for a long time")
            self._status.stamp_ns = tracks.stamp_ns
            self._latest = self._estimate(tracks, self._step(tracks))
            estimates.append(self._latest)
        return estimates

    def _step(self, tracks: Tracks) -> Odometry | None:
        self._rest.observe(tracks)
        answers = list(self._inputs.answers_before(tracks.stamp_ns))
        if self._msckf is not None and (self._msckf.fits_images or self._msckf.map.last_used):
            self._diagnosis.note_fit()
        self._diagnosis.observe(tracks, answers, self._msckf.filter if self._msckf else None)
        for answer in answers:
            self._initializer.add_answer(answer)
        if self._diagnosis.has_stuck_axis:  # its turns would pass for another mount and clock
            self._alignment.forget_frames()
        elif not tracks.is_repeat:  # its pixels are those of an earlier time
            self._gather_for_start(tracks)
            self._recalibrate(tracks)
        if fault := self._diagnosis.fault:
            self._restart(fault)
            return None
        try:
            odometry = self._advance(tracks, answers)
        except DivergedError:
            self._restart("an update failed numerically")
            return None
        if self._msckf is not None and not self._status.has_filter:
            self._restart(self._status.reason)
            return None
        return odometry

    def _advance(self, tracks: Tracks, answers: list[MapAnswer]) -> Odometry | None:
        if (self._msckf is None or not self._msckf.has_scale) and (start := self._start(tracks)):
            self._begin(start)
            answers = []
        return self._msckf.step(tracks, self._rest.still_for_ns, answers) if self._msckf else None

    def _gather_for_start(self, tracks: Tracks) -> None:
        """Also beside a filter, so that one with a better calibration can take over at once."""
        initializer, focal_px = self._initializer, self._sensors.rig.cameras[0].focal_px
        newest = initializer.newest_frame
        if not self._rest.is_at_rest and deserves_clone(
            tracks, newest, focal_px, _STARTUP_INTERVAL_NS
        ):
            initializer.add_frame(tracks)

    def _recalibrate(self, tracks: Tracks) -> None:
        """A filter that began far from the true calibration has errors that it does not know of."""
        msckf = self._msckf
        if msckf is None or msckf.fits_images is False:
            if not self._alignment.observe(tracks):
                return
        elif self._initializer.newest_frame is tracks and msckf.filter.calibration.has_moved_far:
            msckf.filter.calibration.hand_over(self._sensors)
        else:
            return
        self._initializer.retry()
        self._give_way("the calibration was corrected")

    def _start(self, tracks: Tracks) -> Start | None:
        initializer, start = self._initializer, None
        if self._rest.is_at_rest:
            start = initializer.start_at_rest(tracks, self._rest.still_for_ns)
        elif initializer.newest_frame is tracks:
            has_wheels = self._sensors.T_imu_base is not None and self._sensors.wheels.reach(
                tracks.stamp_ns - NS_PER_S
            )
            start = initializer.start_in_motion(self._msckf is None and not has_wheels)
        return start or (None if tracks.is_repeat else initializer.start_on_wheels(tracks))

    def _begin(self, start: Start) -> None:
        self._give_way("the scale has been found")
        context = Context(self._sensors, start.filter, start.window, self._status, self.counts)
        self._msckf = Msckf(context, self._odometry, start.scale_sigma)
        how = " with an assumed scale, until the speed changes" if start.scale_sigma else ""
        self._status.report(Finding.STARTED, f"the odometry has started{how}")
        if start.answer is not None:
            self._msckf.map.start_from(start.answer)

    def _give_way(self, cause: str) -> None:
        """End the filter, if any, for one that starts from the frames in hand."""
        if self._msckf is not None:
            initializer, rest = self._initializer, self._rest
            self._restart_near_last_pose(cause)
            self._hint = self._hint or self._given_hint
            self._initializer, self._rest = initializer, rest

    def _restart(self, cause: str) -> None:
        self._status.report(Finding.FILTER_FAILED, cause)
        if self._msckf is not None:
            _log.warning("restarting the filter: %s", cause)
            self.counts["restarts"] += 1
            self.last_failure = cause
        self._drop_filter()

    def _restart_near_last_pose(self, cause: str) -> None:
        """The last pose was sound, and lines and clouds need somewhere to start looking."""
        if self._hint is None and self._latest and (bookmark := self._latest.bookmark()):
            self._hint = PoseHint.from_bookmark(bookmark, self._sensors.config)
        self._restart(cause)

    def _drop_filter(self) -> None:
        self._msckf, self._initializer = None, Initializer(self._sensors)
        self._rest, self._latest = RestDetector(), None

    def _begin_again(self, stamp_ns: int) -> None:
        """Time went back, as when a bag loops. An initial pose for that moment holds again."""
        hint = self._given_hint
        self._status.report(Finding.RESET, "the IMU's stamps went back")
        holds = hint is not None and abs((hint.stamp_ns or stamp_ns) - stamp_ns) < NS_PER_S
        self._hint = hint if holds else None

    def _pass_on_hint(self, stamp_ns: int) -> None:
        hint, msckf = self._hint, self._msckf
        if hint is None:
            return
        was_waiting = hint.stamp_ns is not None
        hint.date(stamp_ns)
        if msckf is not None:
            # A filter that started from a map answer knows better than a hint from before it.
            if not (was_waiting and self._status.trusts_anchor):
                self._status.report(Finding.DISCARDED, "an initial pose was given")
                msckf.map.guess(hint.T_map_imu, *hint.in_world(self._sensors, msckf.filter))
            self._hint = None

    def _estimate(self, tracks: Tracks, odometry: Odometry | None) -> Estimate:
        self._pass_on_hint(tracks.stamp_ns)
        is_localized = self._status.status is Status.LOCALIZED
        located = self._msckf.map_pose if self._msckf and is_localized else None
        T_map_imu, covariance = located or (None, None)
        prediction = self._predict(tracks.stamp_ns) if tracks.is_keyframe else None
        status, changes = self._status.status, self._status.take_changes()
        return Estimate(
            tracks.stamp_ns, status, odometry, T_map_imu, covariance, prediction, changes
        )

    def _predict(self, stamp_ns: int) -> Prediction:
        prediction = self._predict_pose(stamp_ns)
        cameras = (self._msckf.filter if self._msckf else self._sensors).rig.cameras
        if cameras is self._sensors.stated.cameras:
            return prediction
        intrinsics = np.array([camera.padded_intrinsics for camera in cameras])
        mounts = np.array([camera.T_imu_camera for camera in cameras])
        return replace(prediction, intrinsics=intrinsics, mounts=mounts)

    def _predict_pose(self, stamp_ns: int) -> Prediction:
        if self._msckf is not None:
            return self._msckf.predict(stamp_ns, self.needs.landmarks)
        if self._hint is None:
            return Prediction(stamp_ns)
        T_map_camera = self._hint.T_map_imu @ self._sensors.rig.cameras[0].T_imu_camera
        return Prediction(
            stamp_ns, T_map_camera=T_map_camera, covariance=self._hint.covariance_at(stamp_ns)
        )
