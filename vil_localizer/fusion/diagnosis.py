"""Names what is wrong with the calibration or the IMU, from all that the fuser hears."""

import logging
from dataclasses import replace

import numpy as np

from .._base import NS_PER_S
from ..geometry import LENSES, Rig
from ..messages import Evidence, MapAnswer, Tracks
from .filter import Filter, Sensors
from .integrity import StuckAxes
from .msckf import Msckf
from .refined import as_rough_as_stated, corrections, lens_error
from .startup import IN_DEGREES, LEAST_SAMPLES, MISFIT, Alignment, checked_noise

_log = logging.getLogger(__name__)
NO_COMMON_TIME = "images and IMU have no time in common; stamp them with one clock"
UPSIDE_DOWN = (
    "acceleration points down in the map; at rest it must point up (REP 145), and the map's z too"
)
WRONG_LENS = (
    "the images fit another focal length or distortion, which is used; give the calibration of "
    "this camera and mode, with no distortion if the images are rectified"
)
RESIZED = "the intrinsics are for images of another size, and are rescaled; give those of this mode"
_HARMFUL_LENS_ERROR = 0.02
_FAR_FROM_IMU = 3.0
_LARGE_TIME_OFFSET_S = 0.5
_FORCE_SPAN_NS = NS_PER_S // 2
_ANSWERS_TO_BE_SURE = 2


def unlikely_units(rig: Rig) -> str:
    """What looks wrong in the calibration itself; empty if nothing does."""
    for index, camera in enumerate(rig.cameras):
        if (distance := np.linalg.norm(camera.T_imu_camera[:3, 3])) > _FAR_FROM_IMU:
            return f"camera {index} is {distance:.0f} m from the IMU; is its place in metres?"
    if abs(rig.time_offset_s) > _LARGE_TIME_OFFSET_S:
        return f"the calibration's time shift is {rig.time_offset_s:g} s; is it in seconds?"
    return ""


class Diagnosis:
    """`corrections` says what is used in place of stated values. All that is new is also logged."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self.alignment, self._stuck = sensors, Alignment(sensors), StuckAxes(sensors)
        self._units, self._lens = unlikely_units(sensors.rig), ""
        self._upside_down_answers, self._logged = 0, ""
        self.corrections: dict[str, str] = {}
        self._log_if_new()

    @property
    def fault(self) -> str:
        """A problem with which any pose would be wrong."""
        return IN_DEGREES if self.alignment.problem == IN_DEGREES else self._stuck.problem

    @property
    def problem(self) -> str:
        upside_down = UPSIDE_DOWN if self._upside_down_answers >= _ANSWERS_TO_BE_SURE else ""
        return self.fault or self.alignment.problem or self._units or upside_down or self._lens

    def observe(self, tracks: Tracks, answers: list[MapAnswer], msckf: Msckf | None) -> bool:
        """True if a gross error of the clock or the mount has just been corrected."""
        filter_ = msckf.filter if msckf else None
        if msckf and (msckf.fits_images or msckf.map.last_used):
            self._note_fit()
        offset_ns = (filter_ or self._sensors).time_offset_ns
        self._stuck.observe(tracks, offset_ns, filter_.motion.gyro_bias if filter_ else None)
        if filter_ is None:
            self._check_noise()
        if tracks.is_keyframe:
            self._note_corrections(filter_)
        for answer in answers:
            if answer.evidence is Evidence.STRONG:
                is_upside_down = self._is_upside_down(answer)
                self._upside_down_answers = self._upside_down_answers + 1 if is_upside_down else 0
        self._log_if_new()
        if self._stuck.problem:  # its turns would pass for another mount and clock
            self.alignment.forget_frames()
            return False
        is_in_doubt = msckf is None or (msckf.fits_images is False and not msckf.map.last_used)
        return is_in_doubt and not tracks.is_repeat and self.alignment.observe(tracks)

    def _note_fit(self) -> None:
        """A filter fits the images or the map, so what only looked wrong is not."""
        self._units = ""
        if self.alignment.problem == MISFIT:
            self.alignment.problem = ""

    def _check_noise(self) -> None:
        sensors, end_ns = self._sensors, self._sensors.imu.last_stamp_ns or 0
        if len(samples := sensors.imu.between(end_ns - NS_PER_S, end_ns)) >= LEAST_SAMPLES:
            noise = checked_noise(sensors.stated.imu_noise, samples)
            sensors.rig = replace(sensors.rig, imu_noise=noise)

    def _note_corrections(self, filter_: Filter | None) -> None:
        sensors, rig, groups = self._sensors, self._sensors.rig, self._sensors.released
        if filter_ is not None:
            rig = replace(filter_.rig, time_offset_s=filter_.time_offset_ns / NS_PER_S)
            groups = groups | filter_.calibration.released_names
        if not groups and rig.imu_noise == sensors.stated.imu_noise:
            self.corrections, self._lens = {}, ""
            return
        found = corrections(sensors.stated, rig, groups - as_rough_as_stated(sensors.stated, rig))
        for name in found.keys() - self.corrections.keys():
            _log.warning("corrected the %s: %s; see `vil calibrate`", name, found[name])
        self.corrections, is_resized = (
            found,
            abs(sensors.stated.lead.apparent_zoom - 1) > 0.05,
        )
        is_wrong = LENSES[0] in groups and lens_error(sensors.stated, rig) > _HARMFUL_LENS_ERROR
        self._lens = (RESIZED if is_resized else WRONG_LENS) if is_wrong else ""

    def _is_upside_down(self, answer: MapAnswer) -> bool:
        sensors, end_ns = self._sensors, answer.stamp_ns + self._sensors.time_offset_ns
        force = sensors.imu.between(end_ns - _FORCE_SPAN_NS, end_ns)[:, 4:].mean(axis=0)
        up = sensors.rig.lead.T_imu_camera[:3, :3] @ answer.T_map_camera[2, :3]
        return bool(force @ up < -0.7 * sensors.config.gravity)

    def _log_if_new(self) -> None:
        if self.problem and self.problem != self._logged:
            _log.warning(self.problem)
        self._logged = self.problem
