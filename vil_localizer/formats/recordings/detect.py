"""Recognizes the kind of a recording."""

from functools import partial
from pathlib import Path

from ...config import Config
from ...errors import InputError
from ..calibration import mounted_rig, read_calibration_file
from ..euroc_layout import find_mav_folder
from .bag import BagRecording
from .euroc import EurocRecording, first_image_size
from .recording import Recording
from .side_by_side import with_eyes_split
from .storage import bag_files


def open_recording(
    path: str | Path,
    calibration: str | Path | None = None,
    config: Config | None = None,
    *,
    may_lack_mount: bool = False,
) -> Recording:
    """Open a EuRoC folder, a ROS 1 bag or a ROS 2 bag. `config` may name a bag's topics.

    With `may_lack_mount`, a camera-IMU transform that nothing gives is left to be estimated.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    mav_folder = find_mav_folder(path)
    calibration = calibration or (mav_folder if may_lack_mount else None)
    stated, config = read_calibration_file(calibration), config or Config()
    if mav_folder is not None:
        rig = None
        if calibration:
            topics = config.camera_topics
            stated = stated.for_topics(topics, (), partial(first_image_size, mav_folder))
            rig = mounted_rig(stated.rig(topics, may_lack_mount), calibration)
        return with_eyes_split(EurocRecording(path, mav_folder, rig))
    if not (files := bag_files(path)):
        raise InputError(f"{path}: not a EuRoC folder, a ROS 1 bag or a ROS 2 bag")
    bag = path.parent if path.name == "metadata.yaml" else path
    return with_eyes_split(BagRecording(bag, files, stated, config, may_lack_mount))
