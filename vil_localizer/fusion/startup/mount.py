"""Finds out why images and gyroscope disagree, so that the cause can be named."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._types import NS_PER_S
from ...geometry import invert
from ...messages import Tracks
from ..filter import Sensors
from ..measurements import pixel_motion
from .first_guess import MIN_COMMON_TRACKS, FramePair, fit_gyro_bias

INVERTED = (
    "the camera-IMU transform is inverted: its inverse fits the images. "
    "Swap T_cam_imu and T_imu_cam in the calibration"
)
IN_DEGREES = "the gyroscope turns far faster than the images; its unit must be rad/s, not deg/s"
MISFIT = (
    "the gyroscope does not turn as the images do; check the camera-IMU rotation, "
    "the IMU's axes and the clock offset"
)
_STEP_NS = int(0.24 * NS_PER_S)
_PAIRS = 8
_MIN_MOTION_PX = 5.0
_FITS_PX, _FAILS_PX = 0.4, 1.5
_CLEAR_LEAD = 2.5
_DEGREES_RATIO = 12.0


def _misfit_px(sensors: Sensors, spans: list[tuple[Tracks, Tracks]]) -> float:
    """How far most tracks are from their epipolar planes, with the gyroscope's rotation."""
    pairs, focal_px = [FramePair(sensors, *span) for span in spans], sensors.rig.cameras[0].focal_px
    bias = fit_gyro_bias(pairs)
    return focal_px * float(np.mean([np.median(np.abs(p.epipolar_fit(bias)[1])) for p in pairs]))


class MountCheck:
    """`problem` is empty unless there is one. It is judged anew every two seconds of motion."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._frames: list[Tracks] = []
        self.problem = ""
        self.has_passed = False  # the rotation fits, and its inverse does not
        self.has_fitted = False

    @property
    def is_certain(self) -> bool:
        """Whether any pose would be wrong. A moving crowd may also cause a plain misfit."""
        return self.problem in (INVERTED, IN_DEGREES)

    def forget_frames(self) -> None:
        self._frames.clear()

    def observe(self, tracks: Tracks) -> None:
        step_ns = tracks.stamp_ns - self._frames[-1].stamp_ns if self._frames else _STEP_NS
        if not 0 <= step_ns < 3 * _STEP_NS:
            self._frames.clear()
        elif step_ns < _STEP_NS:
            return
        self._frames.append(tracks)
        if len(self._frames) > _PAIRS:
            self._judge(self._frames)
            self._frames = [tracks]

    def _judge(self, frames: list[Tracks]) -> None:
        motions = {span: pixel_motion(*span) for span in pairwise(frames)}
        moved = {span: np.median(m) for span, m in motions.items() if len(m) >= MIN_COMMON_TRACKS}
        spans = [span for span, pixels in moved.items() if pixels > _MIN_MOTION_PX]
        if len(spans) < _PAIRS // 2:
            return
        sensors, camera = self._sensors, self._sensors.rig.cameras[0]
        turns = np.array([self._turn(*span) for span in spans])
        ratios = turns * camera.focal_px / [moved[span] for span in spans]
        if np.median(ratios) > _DEGREES_RATIO and np.median(turns) > 0.3:
            self.problem = IN_DEGREES
            return
        given = _misfit_px(sensors, spans)
        inverse = replace(camera, T_imu_camera=invert(camera.T_imu_camera))
        inverted = _misfit_px(replace(sensors, rig=replace(sensors.rig, cameras=(inverse,))), spans)
        if inverted < _FITS_PX and given > max(_CLEAR_LEAD * inverted, _FITS_PX):
            self.problem = INVERTED
        elif given < _FITS_PX and (not self.is_certain or inverted > _CLEAR_LEAD * given):
            self.problem, self.has_fitted = "", True
            self.has_passed = inverted > _CLEAR_LEAD * given
        elif given > _FAILS_PX and not self.is_certain:
            self.problem = MISFIT

    def _turn(self, first: Tracks, second: Tracks) -> float:
        """The angle through which the gyroscope says it went."""
        offset_ns = self._sensors.time_offset_ns
        rates = self._sensors.imu.between(first.stamp_ns + offset_ns, second.stamp_ns + offset_ns)
        seconds = (second.stamp_ns - first.stamp_ns) / NS_PER_S
        return seconds * float(np.linalg.norm(rates[:, 1:4].mean(axis=0)))
