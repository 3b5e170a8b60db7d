"""The clock offset, the shutter and the IMU's model: what a file states beside lenses and mounts.

The keys are Kalibr's where it has them, in EuRoC's files too.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ..._base import Array
from ...geometry import ImuNoise, Rig
from .section import Section

NOISE_KEYS = tuple(field.name for field in fields(ImuNoise))
_LONGEST_READOUT_S = 0.2
_SCALE_RANGE = 0.5, 2.0


@dataclass(frozen=True)
class StatedImu:
    place: str
    noise: ImuNoise
    accelerometer_scale: tuple[float, ...] = (1.0, 1.0, 1.0)
    topic: str = ""


def imu_noise(section: Section, keys: Sequence[str] = NOISE_KEYS) -> ImuNoise:
    """`keys` stand for Kalibr's, in their order. Of a value for each axis, the largest counts."""
    values = [float(section.numbers(key, 1, 3).max()) for key in keys]
    for key, value in zip(keys, values, strict=True):
        if value <= 0:
            raise section.error(f"'{key}' must be positive")
    return ImuNoise(*values)


def stated_imu(section: Section, keys: Sequence[str]) -> StatedImu | None:
    """None if the file leaves the noise out, or fills it with zeros."""
    if not any(section.numbers(key, 1, 3).any() for key in keys if section.has(key)):
        return None
    return StatedImu(section.place, imu_noise(section, keys))


def checked_scale(section: Section, key: str, gains: Array) -> Array:
    if not _SCALE_RANGE[0] <= gains.min() <= gains.max() <= _SCALE_RANGE[1]:
        raise section.error(f"the accelerometer's scale in '{key}' must be near 1")
    return gains


def kalibr_imu(section: Section) -> StatedImu:
    """Kalibr's M, and OpenVINS's Ta, take the true force to the reading. The diagonal is used."""
    section = section.part("imu0") if section.has("imu0") else section
    model = section.part("accelerometers") if section.has("accelerometers") else section
    key, gains = model.first_of("M", "Ta"), np.ones(3)
    if model.has(key):
        gains = checked_scale(section, key, model.numbers(key, 9)[::4])
    scale = tuple((1 / gains).tolist())
    return StatedImu(section.place, imu_noise(section), scale, section.text("rostopic", ""))


def time_offset(section: Section, key: str = "timeshift_cam_imu", unit_s: float = 1.0) -> float:
    shift = section.number(key, 0.0) * unit_s
    if abs(shift) > 10:
        raise section.error(f"'{key}' is {shift:g} s, which is no clock offset; check its unit")
    return shift


def readout(section: Section, key: str, rows: int) -> float:
    """Of the image, from that of one of its `rows`. Negative if it is read from the bottom up."""
    delay = section.number(key, 0.0)
    if abs(delay) * rows > _LONGEST_READOUT_S:
        each = " for one row" if rows > 1 else ""
        raise section.error(f"'{key}' is {delay:g}; it must be in seconds{each}")
    return delay * rows


def timing_content(rig: Rig) -> dict[str, float]:
    return {
        "timeshift_cam_imu": float(rig.time_offset_s),
        "line_delay": float(rig.readout_s) / rig.lead.height,
    }


def imu_content(rig: Rig) -> dict[str, Any]:
    content: dict[str, Any] = {key: float(value) for key, value in asdict(rig.imu_noise).items()}
    if (gains := 1 / np.array(rig.accelerometer_scale, float)).tolist() != [1, 1, 1]:
        content["accelerometers"] = {"M": np.diag(gains).tolist()}
    return content
