"""Recognizes a calibration: a file of any tool, a folder of them, or a preset."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import ImuNoise, Rig, invert
from ..euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, find_mav_folder
from ..presets import file_or_preset
from ..text import open_text
from .dialects import KITTI_FILES, read_camera_files, read_euroc, reader_of
from .documents import KITTI_LINE
from .extras import kalibr_imu
from .imu_files import imu_beside, is_imu_file, yaml_files
from .section import Section, read_transform
from .stated import CalibrationFile, UnmountedRig

_MOUNT_TABLE = "extrinsic_camera_imu.txt"
_SUFFIXES = ".yaml", ".yml", ".json", ".xml"
_YAML_LINE = re.compile(r"^(%YAML|(cam\d|camera_matrix|distortion_model):)", re.MULTILINE)
_CAMERA_NAMES = re.compile(r"(.+):((?:cam|raw)\d+(?:,(?:cam|raw)\d+)*)")


def read_euroc_imu_noise(folder: Path) -> ImuNoise:
    path = folder / IMU_FOLDER / "sensor.yaml"
    return kalibr_imu(Section.read(path)).noise if path.exists() else ImuNoise()


def read_euroc_mount(folder: Path, sensor: str) -> Array | None:
    """The pose of that sensor in the IMU's frame, if it has a file."""
    path, imu_path = (folder / name / "sensor.yaml" for name in (sensor, IMU_FOLDER))
    if not path.exists():
        return None
    T_body_imu = Section.read(imu_path).transform("T_BS") if imu_path.exists() else np.eye(4)
    return invert(T_body_imu) @ Section.read(path).transform("T_BS")


def _files_in(folder: Path) -> list[Path]:
    """The one file of a rig, or the left and the right camera's."""
    files = yaml_files(folder)
    for word in ("estimator_config", "imucam", "camchain"):
        if len(found := [path for path in files if word in path.name.lower()]) == 1:
            return found
    if (folder / KITTI_FILES[0]).is_file():
        return [folder / KITTI_FILES[0]]
    left, right = ([p for p in files if side in p.name.lower()] for side in ("left", "right"))
    return left + right if len(left) == 1 and len(right) <= 1 else []


def _read_file(path: Path) -> CalibrationFile:
    root = Section.read(path)
    if (read := reader_of(root)) is not None:
        return read(path, root)
    if is_imu_file(root):
        raise root.error("describes an IMU alone; give the cameras' file, beside which it is found")
    raise root.error("has no 'cam0' or 'camera_matrix'; docs/formats.md lists what is read")


def _with_mount_table(stated: CalibrationFile, path: Path) -> CalibrationFile:
    first, table = stated.cameras[0], path.with_name(_MOUNT_TABLE)
    if any(camera.T_imu_camera is not None for camera in stated.cameras) or not table.is_file():
        return stated
    if first.lens.has_baseline:
        raise first.section.error(
            f"is a right camera, and {_MOUNT_TABLE} places the left; give their folder"
        )
    first = replace(first, T_imu_camera=read_transform(table))
    return replace(stated, cameras=[first, *stated.cameras[1:]])


def _read_any(path: Path) -> CalibrationFile:
    if path.name == "sensor.yaml" and path.parent.name in CAMERA_FOLDERS:
        return read_euroc(path.parent.parent)
    if path.is_dir() and (folder := find_mav_folder(path)):
        return read_euroc(folder)
    files = _files_in(path) if path.is_dir() else [path]
    if not files:
        raise InputError(
            f"{path}: not a EuRoC folder (it has no mav0/cam0), and has no single camchain "
            "or left camera's YAML file; give the file itself"
        )
    stated = read_camera_files(files) if len(files) > 1 else _read_file(files[0])
    return replace(_with_mount_table(stated, files[0]), imu=stated.imu or imu_beside(files[0]))


def path_and_names(path: str | Path) -> tuple[Path, list[str]]:
    """`FILE:cam2,cam3` names the cameras to use."""
    if (named := _CAMERA_NAMES.fullmatch(str(path))) and not Path(path).exists():
        return Path(named[1]), named[2].split(",")
    return Path(path), []


def is_calibration(path: Path) -> bool:
    """Whether it is meant as one, and not as a recording or a table."""
    path, names = path_and_names(path)
    if names or not path.exists():
        return bool(names) or path.suffix.lower() in _SUFFIXES or _is_preset(path)
    if path.is_dir():
        is_recording = any(any(path.glob(f"*.{kind}")) for kind in ("bag", "db3", "mcap", "zstd"))
        return not (is_recording or find_mav_folder(path)) and bool(_files_in(path))
    if path.suffix.lower() in _SUFFIXES:
        return path.name != "metadata.yaml"
    with open_text(path) as file:
        head = file.read(1000)
    return bool(KITTI_LINE.search(head) or _YAML_LINE.search(head))


def _is_preset(path: Path) -> bool:
    try:
        return file_or_preset(path, "calibration") != path
    except InputError:
        return False


def read_calibration_file(path: str | Path | None) -> CalibrationFile:
    if not path:
        return CalibrationFile()
    path, names = path_and_names(path)
    stated = _read_any(file_or_preset(path, "calibration")).with_shared_mount()
    return stated.narrowed(names) if names else stated


def read_calibration_parts(
    path: str | Path | None, may_lack_mount: bool = False, topics: Sequence[str] = ()
) -> Rig | UnmountedRig:
    """`topics` are the left and the right image topic, where they are set."""
    return read_calibration_file(path).rig(topics, may_lack_mount)


def mounted_rig(parts: Rig | UnmountedRig, source: str | Path) -> Rig:
    if isinstance(parts, UnmountedRig):
        if parts.may_lack_mount:
            return parts.with_unknown_mount(parts.lenses)
        raise InputError(
            f"{source}: the camera-IMU transform 'T_cam_imu' is missing; add it, put "
            f"{_MOUNT_TABLE} beside the file, or let `vil calibrate` find it"
        )
    return parts


def read_calibration(path: str | Path) -> Rig:
    """Read a calibration file, a folder of them, a EuRoC folder, or a preset by its name."""
    return mounted_rig(read_calibration_parts(Path(path)), path)
