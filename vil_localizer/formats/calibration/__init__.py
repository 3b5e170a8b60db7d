"""Calibration files, CameraInfo and TF."""

from .choice import side_of
from .extras import imu_content, timing_content
from .facts import calibration_facts
from .files import (
    is_calibration,
    mounted_rig,
    read_calibration,
    read_calibration_file,
    read_calibration_parts,
    read_euroc_imu_noise,
    read_euroc_mount,
)
from .frame_tree import FrameTree, is_valid, matrix_of
from .kalibr_writer import write_kalibr
from .lens import lens_content
from .rig_assembly import RigAssembly, camera_info_topic
from .section import read_transform
from .stated import CalibrationFile, UnmountedRig
