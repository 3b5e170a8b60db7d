"""The settings of VINS-Mono and VINS-Fusion, and the CamOdoCal camera files that they use."""

from pathlib import Path

import numpy as np

from ...._base import Array
from ....geometry import Camera, invert
from ..choice import StatedCamera
from ..extras import readout, stated_imu, time_offset
from ..lens import Lens, camera_matrix, checked_camera
from ..section import Section
from ..stated import CalibrationFile

_NOISE_KEYS = "gyr_n", "gyr_w", "acc_n", "acc_w"
_UNKNOWN_EXTRINSIC = 2
# Our model, the keys of fx, fy, cx and cy, and the section and keys of the terms.
_MODELS = {
    "PINHOLE": ("radtan", "fx fy cx cy", "distortion_parameters", "k1 k2 p1 p2"),
    "PINHOLE_FULL": ("radtan", "fx fy cx cy", "distortion_parameters", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "MEI": ("omni", "gamma1 gamma2 u0 v0", "distortion_parameters", "k1 k2 p1 p2"),
    "KANNALA_BRANDT": ("equidistant", "mu mv u0 v0", "projection_parameters", "k2 k3 k4 k5"),
}


def _camera(section: Section) -> Camera:
    if (name := section.text("model_type").upper()) not in _MODELS:
        raise section.error(f"model_type {name[:40]!r} is none of {', '.join(_MODELS)}")
    model, matrix_keys, part, term_keys = _MODELS[name]
    terms = section.part(part).each(term_keys)
    if model == "omni":
        terms = np.append(section.part("mirror_parameters").number("xi"), terms)
    K = camera_matrix(*section.part("projection_parameters").each(matrix_keys))
    return checked_camera(section, K, section.each("image_width image_height"), model, terms)


def _body_pose(root: Section, index: int) -> Array | None:
    if root.number("estimate_extrinsic", 0) == _UNKNOWN_EXTRINSIC:
        return None
    if root.has(key := f"body_T_cam{index}"):
        return root.transform(key)
    is_stated = index == 0 and root.has("extrinsicRotation")
    return root.pose("extrinsicRotation", "extrinsicTranslation") if is_stated else None


def read_vins(path: Path, root: Section) -> CalibrationFile:
    count = 2 if root.has("cam1_calib") and root.number("num_of_cam", 2) >= 2 else 1
    has_imu, cameras = root.number("imu", 1) != 0, []
    poses = [_body_pose(root, index) for index in range(count)]
    rolls = root.number("rolling_shutter", 0) != 0
    timing = time_offset(root, "td"), readout(root, "rolling_shutter_tr", 1) if rolls else 0.0
    for index, pose in enumerate(poses):
        key = f"cam{index}_calib"
        camera = _camera(root.named_file(key, path.parent) if root.has(key) else root)
        lens = Lens(camera)
        if index and pose is not None and poses[0] is not None:
            lens = Lens(camera, invert(poses[0]) @ pose)
        topic = root.text(root.first_of(f"image{index}_topic", "image_topic"), "")
        mount = pose if has_imu else None
        cameras.append(StatedCamera(f"cam{index}", lens, root, mount, topic, *timing))
    imu, imu_topic = stated_imu(root, _NOISE_KEYS), root.text("imu_topic", "")
    return CalibrationFile(str(path), "VINS's form", cameras, imu, imu_topic)
