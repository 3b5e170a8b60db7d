"""A reader for each tool's calibration file."""

from collections.abc import Callable
from pathlib import Path

from ..lens import MATRIX_KEYS
from ..section import MAX_CAMERAS, Section
from ..stated import CalibrationFile
from .basalt import read_basalt
from .kalibr import read_camchain, read_camera_file, read_camera_files, read_euroc, read_openvins
from .kitti import KITTI_FILES, read_kitti
from .orb_slam import read_orb_slam
from .vins import read_vins

_Reader = Callable[[Path, Section], CalibrationFile]
# Each with the keys that give its files away.
_READERS: dict[_Reader, tuple[str, ...]] = {
    read_camchain: tuple(f"cam{k}" for k in range(MAX_CAMERAS)),
    read_openvins: ("relative_config_imucam",),
    read_basalt: ("value0",),
    read_vins: ("cam0_calib", "projection_parameters", "model_type"),
    read_orb_slam: ("Camera1.fx", "Camera.fx", "Camera.type"),
    read_camera_file: ("intrinsics", *MATRIX_KEYS),
    read_kitti: ("calib_time", "P_rect_00", "P_rect_02", "P0"),
}


def reader_of(root: Section) -> _Reader | None:
    return next((read for read, keys in _READERS.items() if any(map(root.has, keys))), None)
