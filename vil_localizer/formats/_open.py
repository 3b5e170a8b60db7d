"""Recognizes the kind of a recording."""

from pathlib import Path

from ..config import Config
from ..errors import InputError
from ._calibration import read_calibration
from ._euroc import EurocRecording
from ._euroc_layout import find_mav_folder
from ._recording import Recording


def open_recording(
    path: str | Path, calibration: str | Path | None = None, config: Config | None = None
) -> Recording:
    """Open a EuRoC folder, a ROS 1 bag or a ROS 2 bag. `config` may name a bag's topics."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    rig = read_calibration(calibration) if calibration else None
    mav_folder = find_mav_folder(path)
    if mav_folder is not None:
        return EurocRecording(path, mav_folder, rig)
    bag = path.parent if path.name == "metadata.yaml" else path
    if not ((bag / "metadata.yaml").exists() or bag.suffix in (".bag", ".db3", ".mcap")):
        raise InputError(f"{path}: not a EuRoC folder, a ROS 1 bag or a ROS 2 bag")
    from ._bag import BagRecording  # rosbags is slow to import

    return BagRecording(bag, rig, config or Config())
