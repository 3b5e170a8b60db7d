"""The three calibration files of a day of KITTI's raw data."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...._base import Array
from ....geometry import invert, make_transform
from ..choice import StatedCamera
from ..lens import Lens, checked_camera
from ..section import Section, rigid_transform
from ..stated import CalibrationFile

KITTI_FILES = "calib_cam_to_cam.txt", "calib_velo_to_cam.txt", "calib_imu_to_velo.txt"
# As kitti2bag names them.
_TOPICS = [
    f"/kitti/camera_{kind}_{side}/image_raw"
    for kind in ("gray", "color")
    for side in ("left", "right")
]


def _rectified(root: Section, index: int) -> Lens:
    """Each projection takes points in the rectified frame of camera 0."""
    P = root.numbers(f"P_rect_0{index}", 12).reshape(3, 4)
    size = root.numbers(f"S_rect_0{index}", 2)
    camera = checked_camera(root, P[:, :3], size, "radtan", np.zeros(4))
    rows = np.column_stack([root.numbers("R_rect_00", 9).reshape(3, 3), np.zeros(3)])
    T_rectified_first = rigid_transform(rows, f"{root.place}: 'R_rect_00'")
    T_camera_rectified = make_transform(np.eye(3), np.linalg.solve(P[:, :3], P[:, 3]))
    return Lens(camera, invert(T_camera_rectified @ T_rectified_first))


def _raw(root: Section, index: int) -> Lens:
    K, size = root.numbers(f"K_0{index}", 9).reshape(3, 3), root.numbers(f"S_0{index}", 2)
    camera = checked_camera(root, K, size, "radtan", root.numbers(f"D_0{index}", 5))
    return Lens(camera, invert(root.pose(f"R_0{index}", f"T_0{index}")))


def _first_camera_in_imu(folder: Path) -> Array | None:
    paths = [folder / name for name in KITTI_FILES[1:]]
    if not all(path.is_file() for path in paths):
        return None
    T_first_scanner, T_scanner_imu = (Section.read(path).pose("R", "T") for path in paths)
    return invert(T_first_scanner @ T_scanner_imu)


def read_kitti(path: Path, root: Section) -> CalibrationFile:
    """Rectified before raw, and grey before colour."""
    if root.has("P0"):
        raise root.error(
            f"KITTI's odometry and object files lack the images' size; give {KITTI_FILES[0]} "
            "of that day's raw data"
        )
    if root.has("R"):
        root = Section.read(path.with_name(KITTI_FILES[0]))
    cameras, T_imu_first = [], _first_camera_in_imu(path.parent)
    for kind, (name, key, read) in enumerate((("cam", "P_rect", _rectified), ("raw", "K", _raw))):
        for index in (k for k in range(4) if root.has(f"{key}_0{k}")):
            lens, rank = read(root, index), 2 * kind + index // 2
            camera = StatedCamera(f"{name}{index}", lens, root, None, _TOPICS[index], rank=rank)
            if T_imu_first is not None:
                camera = replace(camera, T_imu_camera=T_imu_first @ lens.T_pair_camera)
            cameras.append(camera)
    if not cameras:
        raise root.error("'P_rect_00' is missing")
    return CalibrationFile(str(path), "KITTI's form", cameras)
