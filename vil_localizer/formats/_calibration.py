"""EuRoC and Kalibr calibration."""

import logging
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._types import Array
from ..errors import InputError
from ..geometry import Camera, ImuNoise, Rig
from ..geometry._transforms import invert, make_transform, nearest_rotation
from ._euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, find_mav_folder
from ._text import read_yaml

_log = logging.getLogger(__name__)
_MAX_IMAGE_SIDE = 8192
_MODELS: dict[str, Literal["radtan", "equidistant"]] = {
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "none": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}


def rigid_transform(rows: Array, name: str) -> Array:
    """The rigid transform nearest to three or four rows, which published files often round."""
    R = nearest_rotation(rows[:3, :3])
    deviation = np.abs(R - rows[:3, :3]).max()
    if deviation > 0.02 or (len(rows) == 4 and not np.allclose(rows[3], [0, 0, 0, 1])):
        raise InputError(f"{name} is not a rigid transform, written row by row")
    if deviation > 1e-4:
        _log.warning("%s is %.1g off a rotation; repaired", name, deviation)
    return make_transform(R, rows[:3, 3])


@dataclass(frozen=True)
class _Section:
    """A YAML mapping that can say where a bad value is."""

    place: str
    content: Any

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def has(self, key: str) -> bool:
        return isinstance(self.content, dict) and key in self.content

    def get(self, key: str) -> Any:
        if not self.has(key):
            raise self.error(f"'{key}' is missing")
        return self.content[key]

    def numbers(self, key: str, *sizes: int) -> Array:
        value = self.get(key)
        try:
            values = np.array(value["data"] if isinstance(value, dict) else value, float).ravel()
        except (KeyError, TypeError, ValueError):
            raise self.error(f"'{key}' is not a list of numbers") from None
        if len(values) not in sizes or not np.isfinite(values).all():
            raise self.error(f"'{key}' needs {' or '.join(map(str, sizes))} finite numbers")
        return values

    def transform(self, key: str) -> Array:
        return rigid_transform(self.numbers(key, 16, 12).reshape(-1, 4), f"{self.place}: '{key}'")


def _camera(section: _Section, distortion_key: str, T_imu_camera: Array) -> Camera:
    if section.has("camera_model") and section.get("camera_model") != "pinhole":
        raise section.error(f"camera_model {section.get('camera_model')!r} is not 'pinhole'")
    name = str(section.get("distortion_model")).strip().lower()
    if name not in _MODELS:
        raise section.error(f"distortion_model {name!r} is neither 'radtan' nor 'equidistant'")
    sizes = (4, 5) if _MODELS[name] == "radtan" else (4,)
    distortion = np.zeros(4) if name == "none" else section.numbers(distortion_key, *sizes)
    fx, fy, cx, cy = section.numbers("intrinsics", 4)
    width, height = (int(side) for side in section.numbers("resolution", 2))
    if not (32 <= min(width, height) <= max(width, height) <= _MAX_IMAGE_SIDE):
        raise section.error(f"each side of 'resolution' must be 32 to {_MAX_IMAGE_SIDE} pixels")
    if min(fx, fy) <= 0 or not (0 < cx < width and 0 < cy < height):
        raise section.error(f"'intrinsics' is not [fx, fy, cx, cy] of a {width}x{height} image")
    K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])
    return Camera(K, width, height, _MODELS[name], distortion, T_imu_camera)


def _imu_noise(section: _Section) -> ImuNoise:
    if section.has("imu0"):
        section = _Section(f"{section.place}, imu0", section.get("imu0"))
    values = {field.name: float(section.numbers(field.name, 1)[0]) for field in fields(ImuNoise)}
    for key, value in values.items():
        if value <= 0:
            raise section.error(f"'{key}' must be positive")
    return ImuNoise(**values)


def _read_section(path: Path) -> _Section:
    return _Section(str(path), read_yaml(path))


def read_euroc_imu_noise(folder: Path) -> ImuNoise:
    path = folder / IMU_FOLDER / "sensor.yaml"
    return _imu_noise(_read_section(path)) if path.exists() else ImuNoise()


def _read_euroc(folder: Path) -> Rig:
    imu_path = folder / IMU_FOLDER / "sensor.yaml"
    T_imu_body = (
        invert(_read_section(imu_path).transform("T_BS")) if imu_path.exists() else np.eye(4)
    )
    cameras: list[Camera] = []
    for name in CAMERA_FOLDERS:
        if not cameras or (folder / name / "sensor.yaml").exists():
            section = _read_section(folder / name / "sensor.yaml")
            T_imu_camera = T_imu_body @ section.transform("T_BS")
            cameras.append(_camera(section, "distortion_coefficients", T_imu_camera))
    return Rig(tuple(cameras), read_euroc_imu_noise(folder))


def _kalibr_imu_noise(path: Path, root: _Section) -> ImuNoise:
    """From the same file, or from the IMU file that Kalibr reads or writes beside it."""
    if root.has("imu0"):
        return _imu_noise(root)
    for name in (path.name.replace("camchain-imucam", "imu"), "imu.yaml"):
        if name != path.name and path.with_name(name).is_file():
            return _imu_noise(_read_section(path.with_name(name)))
    return ImuNoise()


def _read_kalibr(path: Path) -> Rig:
    root = _read_section(path)
    if not root.has("cam0"):
        raise root.error("has no 'cam0'; give Kalibr's camchain-imucam file or a EuRoC folder")
    sections = [_Section(f"{path}, {n}", root.get(n)) for n in CAMERA_FOLDERS if root.has(n)]
    cameras: list[Camera] = []
    for section in sections:
        if cameras and not section.has("T_cam_imu"):
            T_imu_camera = cameras[0].T_imu_camera @ invert(section.transform("T_cn_cnm1"))
        else:
            T_imu_camera = invert(section.transform("T_cam_imu"))
        cameras.append(_camera(section, "distortion_coeffs", T_imu_camera))
    first = sections[0]
    shift = first.numbers("timeshift_cam_imu", 1)[0] if first.has("timeshift_cam_imu") else 0.0
    topics = tuple(str(s.get("rostopic")) if s.has("rostopic") else "" for s in sections)
    return Rig(tuple(cameras), _kalibr_imu_noise(path, root), float(shift), topics)


def read_calibration(path: str | Path) -> Rig:
    """Read a Kalibr camchain-imucam file, or the sensor files of a EuRoC folder."""
    path = Path(path)
    if path.is_dir():
        folder = find_mav_folder(path)
        if folder is None:
            raise InputError(f"{path}: not a EuRoC folder (it has no mav0/cam0)")
        return _read_euroc(folder)
    if path.name == "sensor.yaml" and path.parent.name in CAMERA_FOLDERS:
        return _read_euroc(path.parent.parent)
    return _read_kalibr(path)
