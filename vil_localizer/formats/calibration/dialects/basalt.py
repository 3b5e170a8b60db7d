"""Basalt's calibration."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...._base import Array
from ....geometry import Camera, from_position_quaternion
from ..choice import StatedCamera
from ..extras import StatedImu, checked_scale, stated_imu, time_offset
from ..lens import Lens, camera_matrix, checked_camera
from ..section import Section
from ..stated import CalibrationFile

_NOISE_KEYS = "gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std"
_MODELS = {
    "pinhole": ("radtan", ""),
    "pinhole-radtan8": ("radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "k1 k2 k3 k4"),
    "ds": ("ds", "xi alpha"),
    "eucm": ("eucm", "alpha beta"),
    "ucm": ("eucm", "alpha"),
    "fov": ("fov", "w"),
}


def _camera(section: Section, size: Section) -> Camera:
    if (name := section.text("camera_type").lower()) not in _MODELS:
        raise section.error(f"camera_type {name[:40]!r} is none of {', '.join(_MODELS)}")
    (model, keys), values = _MODELS[name], section.part("intrinsics")
    terms = values.each(keys) if keys else np.zeros(4)
    terms = np.append(terms, 1.0) if name == "ucm" else terms
    sides = Section(size.place, {"resolution": size.content}).numbers("resolution", 2)
    return checked_camera(section, camera_matrix(*values.each("fx fy cx cy")), sides, model, terms)


def _pose(section: Section) -> Array:
    quaternion = section.each("qx qy qz qw")
    if abs(np.linalg.norm(quaternion) - 1) > 0.02:
        raise section.error("qx, qy, qz and qw are no unit quaternion")
    return from_position_quaternion(section.each("px py pz"), quaternion)


def _imu(root: Section) -> StatedImu | None:
    """Three biases come first, and then a lower triangle that is added to the identity."""
    imu, key = stated_imu(root, _NOISE_KEYS), "calib_accel_bias"
    if imu is None or not root.has(key):
        return imu
    scale = checked_scale(root, key, 1 + root.numbers(key, 9)[[3, 6, 8]])
    return replace(imu, accelerometer_scale=tuple(scale.tolist()))


def read_basalt(path: Path, root: Section) -> CalibrationFile:
    root = Section(root.place, root.get("value0"))
    lenses, sizes, poses = (root.items(key) for key in ("intrinsics", "resolution", "T_imu_cam"))
    if not len(lenses) == len(sizes) == len(poses):
        raise root.error("'intrinsics', 'resolution' and 'T_imu_cam' differ in length")
    offset_s = time_offset(root, "cam_time_offset_ns", 1e-9)
    cameras = [
        StatedCamera(f"cam{k}", Lens(_camera(lens, size)), lens, _pose(pose), "", offset_s)
        for k, (lens, size, pose) in enumerate(zip(lenses, sizes, poses, strict=True))
    ]
    return CalibrationFile(str(path), "Basalt's form", cameras, _imu(root))
