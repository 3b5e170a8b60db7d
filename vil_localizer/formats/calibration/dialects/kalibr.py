"""Kalibr's and OpenVINS's files, EuRoC's folders, and OpenCV's and ROS's camera files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...._base import Array
from ....geometry import invert
from ...euroc_layout import CAMERA_FOLDERS, IMU_FOLDER
from ..choice import StatedCamera
from ..extras import StatedImu, kalibr_imu, readout, time_offset
from ..imu_files import is_imu_file
from ..lens import MATRIX_KEYS, lens_from_intrinsics, lens_from_matrix
from ..section import MAX_CAMERAS, Section
from ..stated import CalibrationFile


def _mount(section: Section) -> Array | None:
    """T_imu_camera, under any of its usual names."""
    if section.has("T_cam_imu"):
        return invert(section.transform("T_cam_imu"))
    key = section.first_of("T_imu_cam", "T_BS")
    return section.transform(key) if section.has(key) else None


def _is_matrix(section: Section) -> bool:
    return section.has(section.first_of(*MATRIX_KEYS))


def _cameras(sections: dict[int, Section]) -> list[StatedCamera]:
    cameras: dict[int, StatedCamera] = {}
    for index, section in sections.items():
        lens = lens_from_matrix(section) if _is_matrix(section) else lens_from_intrinsics(section)
        before = cameras.get(index - 1)
        if section.has("T_cn_cnm1") and before and (index == 1 or before.lens.has_baseline):
            T_pair_camera = before.lens.T_pair_camera @ invert(section.transform("T_cn_cnm1"))
            lens = replace(lens, T_pair_camera=T_pair_camera)
        clock = section if section.has("timeshift_cam_imu") else sections[min(sections)]
        timing = time_offset(clock), readout(section, "line_delay", lens.camera.height)
        topic = section.text("rostopic", "")
        cameras[index] = StatedCamera(f"cam{index}", lens, section, _mount(section), topic, *timing)
    return list(cameras.values())


def _imu(*sections: Section) -> StatedImu | None:
    return next((kalibr_imu(each) for each in sections if is_imu_file(each)), None)


def read_camchain(path: Path, root: Section) -> CalibrationFile:
    sections = {k: root.part(f"cam{k}") for k in range(MAX_CAMERAS) if root.has(f"cam{k}")}
    imu = _imu(root, sections[min(sections)])
    return CalibrationFile(str(path), "Kalibr's form", _cameras(sections), imu)


def read_openvins(path: Path, root: Section) -> CalibrationFile:
    """Its estimator_config.yaml names the other two files."""
    chain = root.named_file("relative_config_imucam", path.parent)
    chain.get("cam0")
    stated, count = read_camchain(path, chain), root.number("max_cameras", MAX_CAMERAS)
    if root.has("relative_config_imu"):
        stated = replace(
            stated, imu=kalibr_imu(root.named_file("relative_config_imu", path.parent))
        )
    cameras = [replace(c, rank=int(k >= count)) for k, c in enumerate(stated.cameras)]
    return replace(stated, form="OpenVINS's form", cameras=cameras)


def _of_sections(place: Path, sections: list[Section]) -> CalibrationFile:
    form = "OpenCV's or ROS's form" if _is_matrix(sections[0]) else "EuRoC's form"
    return CalibrationFile(str(place), form, _cameras(dict(enumerate(sections))), _imu(sections[0]))


def read_camera_file(path: Path, root: Section) -> CalibrationFile:
    return _of_sections(path, [root])


def read_camera_files(paths: list[Path]) -> CalibrationFile:
    return _of_sections(paths[0].parent, [Section.read(path) for path in paths])


def read_euroc(folder: Path) -> CalibrationFile:
    left, right, imu_path = (folder / n / "sensor.yaml" for n in (*CAMERA_FOLDERS, IMU_FOLDER))
    paths = [left, right] if right.exists() else [left]
    stated = _of_sections(folder, [Section.read(path) for path in paths])
    if not imu_path.exists():
        return stated
    imu = Section.read(imu_path)
    T_imu_body = invert(imu.transform("T_BS")) if imu.has("T_BS") else np.eye(4)
    cameras = [
        c if c.T_imu_camera is None else replace(c, T_imu_camera=T_imu_body @ c.T_imu_camera)
        for c in stated.cameras
    ]
    return replace(stated, cameras=cameras, imu=kalibr_imu(imu))
