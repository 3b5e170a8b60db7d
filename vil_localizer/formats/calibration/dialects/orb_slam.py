"""The settings of ORB-SLAM3, in its present form and in the one that it shares with ORB-SLAM2."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....geometry import Camera, make_transform
from ..choice import StatedCamera
from ..extras import stated_imu
from ..lens import Lens, camera_matrix, checked_camera, lens_from_matrix
from ..section import Section
from ..stated import CalibrationFile

_NOISE_KEYS = "IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk"
_MODELS = {
    "PinHole": ("radtan", "k1 k2 p1 p2 k3"),
    "Rectified": ("radtan", ""),
    "KannalaBrandt8": ("equidistant", "k1 k2 k3 k4"),
}


def _camera(root: Section, prefix: str) -> Camera:
    name = root.text("Camera.type", "PinHole")
    if (known := next((key for key in _MODELS if key.lower() == name.lower()), None)) is None:
        raise root.error(f"Camera.type {name[:40]!r} is none of {', '.join(_MODELS)}")
    model, keys = _MODELS[known]
    terms = root.each(keys, prefix, 0.0) if keys else np.zeros(4)
    K = camera_matrix(*root.each("fx fy cx cy", prefix))
    return checked_camera(root, K, root.each("width height", "Camera."), model, terms)


def _raw_lens(root: Section, side: str) -> Lens:
    """The older form keeps the raw cameras in ROS's terms, and the rectified one in `Camera`."""
    keys = "K", "D", "R", "P", "width", "height"
    return lens_from_matrix(Section(root.place, {key: root.get(f"{side}.{key}") for key in keys}))


def _lenses(root: Section) -> list[Lens]:
    if root.has("LEFT.K"):
        return [_raw_lens(root, side) for side in ("LEFT", "RIGHT")]
    left = Lens(_camera(root, "Camera1." if root.has("Camera1.fx") else "Camera."))
    if root.has("Camera2.fx") and root.has(key := root.first_of("Stereo.T_c1_c2", "Tlr")):
        return [left, Lens(_camera(root, "Camera2."), root.transform(key))]
    baseline = root.number("Stereo.b", root.number("Camera.bf", 0) / left.camera.K[0, 0])
    is_depth = root.has(root.first_of("RGBD.DepthMapFactor", "DepthMapFactor"))
    if baseline <= 0 or is_depth or left.camera.distortion.any():
        return [left]
    return [
        left,
        replace(left, T_pair_camera=make_transform(np.eye(3), np.array([baseline, 0, 0]))),
    ]


def read_orb_slam(path: Path, root: Section) -> CalibrationFile:
    cameras = [StatedCamera(f"cam{k}", lens, root) for k, lens in enumerate(_lenses(root))]
    if root.has(key := root.first_of("IMU.T_b_c1", "Tbc")):
        cameras[0] = replace(cameras[0], T_imu_camera=root.transform(key))
    return CalibrationFile(str(path), "ORB-SLAM's form", cameras, stated_imu(root, _NOISE_KEYS))
