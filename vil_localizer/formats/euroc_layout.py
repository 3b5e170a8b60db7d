"""Where a EuRoC folder keeps its files."""

from pathlib import Path

CAMERA_FOLDERS = ("cam0", "cam1")
IMU_FOLDER = "imu0"
WHEEL_FOLDER = "wheels0"
REFERENCE_TABLE = "state_groundtruth_estimate0/data.csv"


def find_mav_folder(path: Path) -> Path | None:
    """The folder that holds the sensors' folders: `path`/mav0 or `path` itself."""
    for folder in (path / "mav0", path):
        if any((folder / name).is_dir() for name in (*CAMERA_FOLDERS, IMU_FOLDER)):
            return folder
    return None
