"""Calibration files: EuRoC, Kalibr, OpenCV and ROS."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...geometry import UNKNOWN_MOUNT, Camera, ImuNoise, Rig, Sigmas, invert
from ..euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, find_mav_folder
from ..presets import file_or_preset
from .extras import accelerometer_scale, imu_noise, readout, time_offset
from .lens import MATRIX_KEYS, Lens, lens_from_intrinsics, lens_from_matrix, mounted
from .section import Section, read_transform
from .sigmas import read_sigmas

_log = logging.getLogger(__name__)
_MOUNT_TABLE = "extrinsic_camera_imu.txt"


@dataclass(frozen=True, eq=False)
class UnmountedRig:
    """What is known of a rig whose camera-IMU transform must come from TF."""

    lenses: tuple[Lens, ...] = ()
    imu_noise: ImuNoise = ImuNoise()  # noqa: RUF009  (it is frozen)
    time_offset_s: float = 0.0
    readout_s: float = 0.0
    accelerometer_scale: tuple[float, ...] = (1.0, 1.0, 1.0)
    image_topics: tuple[str, ...] = ()
    sigmas: Sigmas = field(default_factory=dict)
    may_lack_mount: bool = False  # since it is to be estimated

    def with_cameras(self, cameras: tuple[Camera, ...], topics: tuple[str, ...] = ()) -> Rig:
        extras = self.readout_s, self.accelerometer_scale, self.sigmas
        return Rig(cameras, self.imu_noise, self.time_offset_s, topics, *extras)

    def with_unknown_mount(self, lenses: Sequence[Lens]) -> Rig:
        """The first camera stands in at the IMU's pose. A second one needs its baseline."""
        if len(lenses) == 2 and not lenses[1].has_baseline:
            _log.warning("nothing places the right camera beside the left, so it is left out")
            lenses = lenses[:1]
        unknown = replace(self, sigmas={**self.sigmas, **UNKNOWN_MOUNT})
        return unknown.with_cameras(mounted(lenses, [np.eye(4)]), self.image_topics[: len(lenses)])


def _parts(lenses: list[Lens], cameras: list[Section], imu: Section | None) -> UnmountedRig:
    first = cameras[0]
    parts = UnmountedRig(
        tuple(lenses),
        time_offset_s=time_offset(first),
        readout_s=readout(first, lenses[0].camera),
        sigmas=read_sigmas(cameras, lenses[0].camera.height),
    )
    if imu is None:
        return parts
    return replace(parts, imu_noise=imu_noise(imu), accelerometer_scale=accelerometer_scale(imu))


def _imu_of(section: Section) -> Section:
    return section.part("imu0") if section.has("imu0") else section


def _imu_near(path: Path, root: Section, first: Section) -> Section | None:
    """In the same file, or the IMU file that Kalibr reads or writes beside it."""
    for section in (root, first):
        if section.has("imu0"):
            return section.part("imu0")
    for name in (path.name.replace("camchain-imucam", "imu"), "imu.yaml"):
        if name != path.name and path.with_name(name).is_file():
            return _imu_of(Section.read(path.with_name(name)))
    return None


def read_euroc_imu_noise(folder: Path) -> ImuNoise:
    path = folder / IMU_FOLDER / "sensor.yaml"
    return imu_noise(_imu_of(Section.read(path))) if path.exists() else ImuNoise()


def read_euroc_mount(folder: Path, sensor: str) -> Array | None:
    """The pose of that sensor in the IMU's frame, if it has a file."""
    path, imu_path = (folder / name / "sensor.yaml" for name in (sensor, IMU_FOLDER))
    if not path.exists():
        return None
    T_body_imu = Section.read(imu_path).transform("T_BS") if imu_path.exists() else np.eye(4)
    return invert(T_body_imu) @ Section.read(path).transform("T_BS")


def _read_euroc(folder: Path, may_lack_mount: bool) -> Rig | UnmountedRig:
    imu_path = folder / IMU_FOLDER / "sensor.yaml"
    imu = Section.read(imu_path) if imu_path.exists() else None
    left, right = (folder / name / "sensor.yaml" for name in CAMERA_FOLDERS)
    sections = [Section.read(path) for path in ([left, right] if right.exists() else [left])]
    lenses = [lens_from_intrinsics(section) for section in sections]
    parts = _parts(lenses, sections, imu and _imu_of(imu))
    if may_lack_mount and not sections[0].has("T_BS"):
        return parts
    T_body_imu = imu.transform("T_BS") if imu else np.eye(4)
    mounts = [invert(T_body_imu) @ section.transform("T_BS") for section in sections]
    return parts.with_cameras(mounted(lenses, mounts))


def _mount(section: Section) -> Array | None:
    """T_imu_camera, under any of its usual names."""
    if section.has("T_cam_imu"):
        return invert(section.transform("T_cam_imu"))
    key = section.first_of("T_imu_cam", "T_BS")
    return section.transform(key) if section.has(key) else None


def _lens(section: Section) -> Lens:
    is_matrix = section.has(section.first_of(*MATRIX_KEYS))
    return lens_from_matrix(section) if is_matrix else lens_from_intrinsics(section)


def _rig_of(
    sections: list[Section], imu: Section | None, T_imu_first: Array | None
) -> Rig | UnmountedRig:
    lenses = [_lens(section) for section in sections]
    second, T_imu_second = sections[-1], None
    if len(sections) == 2:
        T_imu_second = _mount(second)
        if second.has("T_cn_cnm1"):
            lenses[1] = Lens(lenses[1].camera, invert(second.transform("T_cn_cnm1")))
    parts = _parts(lenses, sections, imu)
    topics = tuple(section.text("rostopic", "") for section in sections)
    if T_imu_first is None:
        return replace(parts, image_topics=topics)
    if len(sections) == 2 and T_imu_second is None and not lenses[1].has_baseline:
        raise second.error("'T_cam_imu' is missing, and no projection matrix gives the baseline")
    mounts = [T for T in (T_imu_first, T_imu_second) if T is not None]
    return parts.with_cameras(mounted(lenses, mounts), topics)


def _read_files(paths: list[Path]) -> Rig | UnmountedRig:
    """One file with `cam0` and perhaps `cam1`, or a file for each camera."""
    sections = [Section.read(path) for path in paths]
    root, table = sections[0], paths[0].with_name(_MOUNT_TABLE)
    if root.has("cam0"):
        sections = [root.part(name) for name in CAMERA_FOLDERS if root.has(name)]
    elif not root.has(root.first_of("intrinsics", *MATRIX_KEYS)):
        raise root.error("has no 'cam0' or 'camera_matrix'; docs/formats.md lists what is read")
    T_imu_first = _mount(sections[0])
    if T_imu_first is None and table.is_file():
        if _lens(sections[0]).has_baseline:
            raise root.error(
                f"is a right camera, and {_MOUNT_TABLE} places the left; give their folder"
            )
        T_imu_first = read_transform(table)
    return _rig_of(sections, _imu_near(paths[0], root, sections[0]), T_imu_first)


def _camera_files(folder: Path) -> list[Path]:
    files = sorted(
        path for path in folder.glob("[!.]*") if path.suffix.lower() in (".yaml", ".yml")
    )
    chain, left, right = (
        [path for path in files if word in path.name.lower()]
        for word in ("camchain-imucam", "left", "right")
    )
    if len(chain) == 1:
        return chain
    if len(left) != 1 or len(right) > 1:
        raise InputError(
            f"{folder}: not a EuRoC folder (it has no mav0/cam0), and has no single "
            f"left camera's YAML file"
        )
    return left + right


def _read_any(path: Path, may_lack_mount: bool) -> Rig | UnmountedRig:
    if path.is_dir():
        folder = find_mav_folder(path)
        return _read_euroc(folder, may_lack_mount) if folder else _read_files(_camera_files(path))
    if path.name == "sensor.yaml" and path.parent.name in CAMERA_FOLDERS:
        return _read_euroc(path.parent.parent, may_lack_mount)
    return _read_files([path])


def read_calibration_parts(
    path: str | Path | None, may_lack_mount: bool = False
) -> Rig | UnmountedRig:
    parts = (
        _read_any(file_or_preset(path, "calibration"), may_lack_mount) if path else UnmountedRig()
    )
    return parts if isinstance(parts, Rig) else replace(parts, may_lack_mount=may_lack_mount)


def mounted_rig(parts: Rig | UnmountedRig, source: str | Path) -> Rig:
    if isinstance(parts, UnmountedRig):
        if parts.may_lack_mount:
            return parts.with_unknown_mount(parts.lenses)
        raise InputError(
            f"{source}: 'T_cam_imu' is missing; add it, put {_MOUNT_TABLE} beside the file, "
            "or let `vil calibrate` find it"
        )
    return parts


def read_calibration(path: str | Path) -> Rig:
    """Read a calibration file, a folder of them, a EuRoC folder, or a preset by its name."""
    return mounted_rig(read_calibration_parts(Path(path)), path)
