"""The clock offset, the shutter and the IMU's model: what a file states beside lenses and mounts.

The keys are Kalibr's where it has them, in EuRoC's files too.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ...geometry import Camera, ImuNoise, Rig
from .section import Section

_LONGEST_READOUT_S = 0.2
_SCALE_RANGE = 0.5, 2.0


def imu_noise(section: Section) -> ImuNoise:
    values = {field.name: section.number(field.name) for field in fields(ImuNoise)}
    for key, value in values.items():
        if value <= 0:
            raise section.error(f"'{key}' must be positive")
    return ImuNoise(**values)


def accelerometer_scale(section: Section) -> tuple[float, ...]:
    """Kalibr's M takes the true force to the reading. Only its diagonal is used."""
    if not (section.has("accelerometers") and section.part("accelerometers").has("M")):
        return 1.0, 1.0, 1.0
    gains = section.part("accelerometers").numbers("M", 9)[::4]
    if not _SCALE_RANGE[0] <= gains.min() <= gains.max() <= _SCALE_RANGE[1]:
        raise section.error("the diagonal of the accelerometers' 'M' must be near 1")
    return tuple((1 / gains).tolist())


def time_offset(section: Section) -> float:
    shift = section.number("timeshift_cam_imu") if section.has("timeshift_cam_imu") else 0.0
    if abs(shift) > 10:
        raise section.error(f"'timeshift_cam_imu' is {shift:g}; it must be in seconds")
    return shift


def readout(section: Section, camera: Camera) -> float:
    """Negative for a sensor that is read from the bottom up."""
    delay = section.number("line_delay") if section.has("line_delay") else 0.0
    if abs(delay) * camera.height > _LONGEST_READOUT_S:
        raise section.error(f"'line_delay' is {delay:g}; it must be in seconds for one row")
    return delay * camera.height


def timing_content(rig: Rig) -> dict[str, float]:
    return {
        "timeshift_cam_imu": float(rig.time_offset_s),
        "line_delay": float(rig.readout_s) / rig.cameras[0].height,
    }


def imu_content(rig: Rig) -> dict[str, Any]:
    content: dict[str, Any] = {key: float(value) for key, value in asdict(rig.imu_noise).items()}
    if (gains := 1 / np.array(rig.accelerometer_scale, float)).tolist() != [1, 1, 1]:
        content["accelerometers"] = {"M": np.diag(gains).tolist()}
    return content
