"""Recognizes any file that is read here, and says how it was understood."""

import re
from pathlib import Path

from ..config import Config
from .calibration import read_calibration_parts
from .text import open_text

Facts = list[tuple[str, str]]


def _is_calibration(path: Path) -> bool:
    if path.suffix.lower() in (".yaml", ".yml", ".json", ".xml"):
        return path.name != "metadata.yaml"
    if not path.is_file():
        return False
    with open_text(path) as file:  # KITTI's are lines of "key: numbers"
        return bool(re.match(r"(calib_time|P0|R|S_00):", file.read(20)))


def _calibration_facts(path: Path, config: Config) -> Facts:
    return [("file", "calibration"), ("IMU noise", str(read_calibration_parts(path).imu_noise))]


def describe_file(path: Path, config: Config) -> Facts | None:
    """None for a recording."""
    return _calibration_facts(path, config) if _is_calibration(path) else None
