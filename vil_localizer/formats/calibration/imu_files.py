"""Finds the IMU's noise in a file beside the cameras'."""

import logging
from pathlib import Path

from ...errors import InputError
from .extras import NOISE_KEYS, StatedImu, kalibr_imu
from .section import Section

_log = logging.getLogger(__name__)
# What stands for `imu` in the name of the cameras' file: Kalibr's two, and OpenVINS's.
_CAMERA_WORDS = "camchain-imucam", "imucam", "camchain"


def yaml_files(folder: Path) -> list[Path]:
    return sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in (".yaml", ".yml"))


def is_imu_file(root: Section) -> bool:
    return any((root.part("imu0") if root.has("imu0") else root).has(key) for key in NOISE_KEYS)


def _partners(path: Path) -> list[Path]:
    names = [path.name.replace(word, "imu") for word in _CAMERA_WORDS if word in path.name]
    return [path.with_name(name) for name in names]


def _imu_in(path: Path) -> StatedImu | None:
    try:
        root = Section.read(path)
        return kalibr_imu(root) if is_imu_file(root) and not root.has("cam0") else None
    except InputError:
        return None  # it may be any tool's file


def imu_beside(path: Path) -> StatedImu | None:
    """In its partner by name or `imu.yaml`; else in the only IMU file that is nobody's partner."""
    for partner in (*_partners(path), path.with_name("imu.yaml")):
        if partner != path and partner.is_file() and is_imu_file(root := Section.read(partner)):
            return kalibr_imu(root)
    files = yaml_files(path.parent)
    taken = {path, *(partner for file in files for partner in _partners(file))}
    loose = {f: _imu_in(f) for f in files if "imu" in f.name.lower() and f not in taken}
    found = {file: imu for file, imu in loose.items() if imu}
    names = ", ".join(file.name for file in found)
    if len({(imu.noise, imu.accelerometer_scale) for imu in found.values()}) > 1:
        _log.warning("%s: %s differ in their noise; name the right one imu.yaml", path, names)
        return None
    if found:
        _log.warning("%s: states no IMU noise, so that of %s is used", path, names)
    return next(iter(found.values()), None)
