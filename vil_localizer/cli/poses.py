"""The options that say where a recording's poses come from."""

import logging
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..errors import InputError

if TYPE_CHECKING:
    from ..config import Config
    from ..formats import Recording
    from ..geometry import Trajectory

_log = logging.getLogger(__name__)

Poses = Annotated[
    list[str] | None,
    Option(
        metavar="tf|TOPIC|FILE",
        help="The bag's TF, a topic of poses or odometry, or a TUM or EuRoC file; may be "
        "repeated. Default: the recordings' own.",
    ),
]
PosesFrame = Annotated[
    str,
    Option(
        metavar="FRAME",
        help="Whose poses they are: a TF frame, imu0 or cam0. Default: a file's are the IMU's, "
        "and others the base's.",
    ),
]
PosesMount = Annotated[
    str | None,
    Option(metavar='"x y z qx qy qz qw"', help="The IMU's pose in that frame, if TF lacks it."),
]


def given_poses(
    recordings: "list[Recording]",
    sources: list[str] | None,
    frame: str,
    mount: str | None,
    config: "Config",
) -> "list[Trajectory] | None":
    """The IMU's poses during each recording."""
    from ..formats import parse_pose
    from ..formats.poses import imu_poses

    if not sources:
        if frame or mount:
            raise InputError("--poses-frame and --poses-mount describe --poses, which is missing")
        return None
    T_frame_imu = None if mount is None else parse_pose(mount, "--poses-mount")
    return [imu_poses(each, sources, config, frame, T_frame_imu) for each in recordings]


def slam_poses(
    recordings: "list[Recording]", extend: bool, config: "Config"
) -> "list[Trajectory] | None":
    """With no other poses, those in a lone bag's TF: its SLAM's frame is the one in use."""
    from ..formats.poses import TF, has_slam_tf, imu_poses

    if any(each.reference_poses() is not None for each in recordings):
        return None
    if not any(has_slam_tf(each, config) for each in recordings):
        return None
    chain = f"{config.map_frame} -> {config.base_frame}"
    if extend or len(recordings) > 1:  # each run of a SLAM has an origin of its own
        _log.warning("the TF %s is not used; if it is all in one frame, add --poses tf", chain)
        return None
    try:
        poses = imu_poses(recordings[0], [TF], config)
    except InputError as error:
        _log.warning("%s. The poses are estimated instead, in a frame of their own", error)
        return None
    print(f"Using the poses in the bag's TF, {chain}; --no-poses estimates them.", file=sys.stderr)
    return [poses]
