"""Names what is wrong with the calibration or the IMU, from all that the fuser hears."""

import logging

import numpy as np

from .._types import NS_PER_S
from ..geometry import Rig
from ..messages import Evidence, MapAnswer, Tracks
from .filter import Sensors
from .integrity import LensCheck
from .startup import MountCheck

_log = logging.getLogger(__name__)
NO_COMMON_TIME = "images and IMU have no time in common; stamp them with one clock"
UPSIDE_DOWN = (
    "acceleration points down in the map; at rest it must point up (REP 145), and the map's z too"
)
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
    """Each new problem is also logged."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self._units = sensors, unlikely_units(sensors.rig)
        self.mount, self.lens = MountCheck(sensors), LensCheck(sensors.rig.cameras[0])
        self._upside_down_answers, self._logged = 0, ""
        self._log_if_new()

    @property
    def problem(self) -> str:
        upside_down = UPSIDE_DOWN if self._upside_down_answers >= _ANSWERS_TO_BE_SURE else ""
        return self.mount.problem or self._units or upside_down or self.lens.problem

    def observe(self, tracks: Tracks, answers: list[MapAnswer], filter_fits: bool) -> None:
        if filter_fits:
            self.mount.problem = self._units = ""
        elif not self.mount.has_passed:
            self.mount.observe(tracks)
        for answer in answers:
            self.lens.observe(answer)
            if answer.evidence is Evidence.STRONG:
                is_upside_down = self._is_upside_down(answer)
                self._upside_down_answers = self._upside_down_answers + 1 if is_upside_down else 0
        self._log_if_new()

    def _is_upside_down(self, answer: MapAnswer) -> bool:
        sensors, end_ns = self._sensors, answer.stamp_ns + self._sensors.time_offset_ns
        force = sensors.imu.between(end_ns - _FORCE_SPAN_NS, end_ns)[:, 4:].mean(axis=0)
        up = sensors.rig.cameras[0].T_imu_camera[:3, :3] @ answer.T_map_camera[2, :3]
        return bool(force @ up < -0.7 * sensors.config.gravity)

    def _log_if_new(self) -> None:
        if self.problem and self.problem != self._logged:
            _log.warning(self.problem)
        self._logged = self.problem
