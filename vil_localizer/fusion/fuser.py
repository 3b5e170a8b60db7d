"""The fuser stage: runs the filter on each frame, and states its belief."""

import math
from collections import Counter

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
    Status,
    Tracks,
    WheelSample,
)
from .diagnosis import Diagnosis
from .filter import MAX_GAP_NS, Sensors
from .hint import Hints
from .inputs import Inputs
from .integrity import Finding, StatusMachine
from .lifecycle import Lifecycle
from .prediction import predict_without_filter
from .refined import RefinedCalibration, refined_calibration
from .warm_up import load_kernels

_MAX_IMAGE_GAP_NS = 5 * NS_PER_S


class Fuser:
    """Feed it as data arrives. A frame's estimate comes out once the IMU has reached its stamp.

    `needs` says what the map wants in a prediction. `counts` tallies what was used and dropped.
    """

    def __init__(self, rig: Rig, config: Config) -> None:
        self.needs = Needs()
        self.counts: Counter[str] = Counter()
        self._sensors = Sensors(rig.in_use(config.use_stereo), config)
        self._inputs = Inputs(self._sensors.imu, self.counts)
        self._status, self._hints = StatusMachine(), Hints(self._sensors)
        self._diagnosis = Diagnosis(self._sensors)
        self._life = Lifecycle(self._sensors, self._status, self._hints, self.counts)

    def _on_frame(self, tracks: Tracks) -> Estimate:
        life, answers = self._life, list(self._inputs.answers_before(tracks.stamp_ns))
        self._status.stamp_ns = tracks.stamp_ns
        if self._diagnosis.observe(tracks, answers, life.msckf):
            life.recalibrate()
        if fault := self._diagnosis.fault:
            life.restart(fault)
        odometry = None if fault else life.step(tracks, answers)
        life.pass_on_hint(tracks.stamp_ns)
        self._hints.latest = self._estimate(tracks, odometry)
        return self._hints.latest

    def _estimate(self, tracks: Tracks, odometry: Odometry | None) -> Estimate:
        msckf, stamp_ns, status = self._life.msckf, tracks.stamp_ns, self._status.status
        pose = msckf.map_pose if msckf and status is Status.LOCALIZED else None
        prediction = None
        if tracks.is_keyframe and msckf:
            prediction = msckf.predict(stamp_ns, self.needs.landmarks)
        elif tracks.is_keyframe:
            prediction = predict_without_filter(stamp_ns, self._sensors, self._hints.waiting)
        T_map_imu, covariance = pose or (None, None)
        changes = self._status.take_changes()
        return Estimate(stamp_ns, status, odometry, T_map_imu, covariance, prediction, changes)

    def _process_waiting(self) -> list[Estimate]:
        estimates, inputs, life = [], self._inputs, self._life
        while inputs.is_waiting_for_imu:
            last_ns, clock = (
                inputs.last_frame_ns,
                life.msckf.filter if life.msckf else self._sensors,
            )
            if not (
                tracks := inputs.next_frame(clock.time_offset_ns, self._sensors.motion.span_ns)
            ):
                break
            if last_ns is not None and tracks.stamp_ns - last_ns > _MAX_IMAGE_GAP_NS:
                life.restart("no images for a long time", is_pose_sound=True)
            estimates.append(self._on_frame(tracks))
        return estimates

    def on_imu(self, sample: ImuSample) -> list[Estimate]:
        if jump_ns := self._inputs.add_imu(sample):
            self._diagnosis.alignment.forget_frames()
            if jump_ns > -MAX_GAP_NS:
                self._life.restart("the IMU's stamps jumped", is_pose_sound=True)
            else:  # as when a bag loops
                self._life.restart("the IMU's stamps went back")
                self._status.report(Finding.RESET, "the IMU's stamps went back")
                self._hints.rewind(sample.stamp_ns)
        return self._process_waiting()

    def on_tracks(self, tracks: Tracks) -> list[Estimate]:
        self._hints.note_image(tracks.stamp_ns)
        if unused := np.count_nonzero(tracks.sightings.cameras >= len(self._sensors.rig.cameras)):
            self.counts["sightings of cameras not in use"] += int(unused)
        self._inputs.add_tracks(tracks.with_lead_camera())
        return self._process_waiting()

    def on_wheels(self, sample: WheelSample) -> None:
        """Wheels are used once `set_base` has said where the base is."""
        if math.isfinite(sample.speed + sample.yaw_rate + sample.side_speed):
            self._sensors.wheels.add(sample)
        else:
            self.counts["wheel samples not finite"] += 1

    def on_fix(self, fix: GnssFix) -> None:
        if np.isfinite([*fix.position[:2], *fix.sigmas]).all() and (fix.sigmas > 0).all():
            self._sensors.fixes.add(fix)

    def on_answer(self, answer: MapAnswer) -> None:
        """Take a map answer, however late. It is applied with the next frame."""
        self._inputs.add_answer(answer)

    def set_base(self, T_imu_base: Array | None) -> None:
        """The pose of the frame whose motion the wheels report: x forward and z up."""
        self._sensors.T_imu_base = T_imu_base

    def set_initial_pose(self, T_map_imu: Array, sigmas: Array | None = None) -> None:
        """Give up the map pose, and look for it around this one, which holds at the next image.

        `sigmas` are of x, y, z and yaw; by default, those of the settings.
        """
        self._hints.give(T_map_imu, sigmas)

    def relocalize(self) -> None:
        """Forget the map pose, and search the whole map. The odometry goes on."""
        self._inputs.disregard_earlier_answers()
        self._hints.clear()
        self._life.forget_map("asked to search the whole map")

    def reset(self) -> None:
        """Start afresh. The odometry frame carries on from where it was."""
        self._status.report(Finding.RESET, "asked to start afresh")
        self.relocalize()
        self._life.drop_filter()
        self._sensors.restore()
        self._diagnosis = Diagnosis(self._sensors)

    def resume(self, bookmark: Bookmark) -> None:
        """Carry on from another fuser's last state. Too late once this one has started."""
        if self._life.odometry.resume(bookmark.T_odom_imu):
            self._hints.resume(bookmark)

    def odometry_now(self) -> tuple[int, Odometry] | None:
        """The odometry at the newest IMU sample, and that sample's stamp."""
        return self._life.odometry.reckon(self._life.msckf.filter) if self._life.msckf else None

    def calibration(self) -> RefinedCalibration | None:
        """All that the running filter has learned of the calibration."""
        msckf = self._life.msckf
        return refined_calibration(msckf.filter, self._sensors) if msckf else None

    @property
    def problem(self) -> str:
        """What seems wrong with the calibration or a sensor; empty if nothing does."""
        of_filter = self._life.msckf.problem if self._life.msckf else ""
        return self._inputs.problem or self._diagnosis.problem or of_filter

    @property
    def corrections(self) -> dict[str, str]:
        """For each stated value of the calibration that proved wrong, what is used instead."""
        return self._diagnosis.corrections

    @property
    def reason(self) -> str:
        """Why the status is what it is."""
        return self._status.reason

    @property
    def last_failure(self) -> str:
        """Why the filter last restarted."""
        return self._life.last_failure

    @property
    def is_waiting_for_imu(self) -> bool:
        return self._inputs.is_waiting_for_imu

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        load_kernels()
