"""Other people's files: recordings, calibration, trajectories and settings."""

from .calibration import read_calibration, read_transform
from .clouds import read_cloud, read_lines
from .colmap import ModelImage, read_colmap
from .description import describe_file
from .euroc_layout import IMU_FOLDER, find_mav_folder
from .grid import OccupancyGrid, write_grid
from .recordings import Recording, open_recording
from .settings import read_config, write_config
from .stamps import stamp_of
from .torch_weights import read_torch_weights
from .trajectories import (
    format_stamp,
    parse_numbers,
    parse_pose,
    read_trajectories,
    read_trajectory,
    tum_line,
    write_tum,
)

__all__ = [
    "Recording",
    "open_recording",
    "read_calibration",
    "read_cloud",
    "read_config",
    "read_lines",
    "read_trajectory",
    "read_transform",
    "write_tum",
]
