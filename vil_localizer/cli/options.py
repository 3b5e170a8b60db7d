"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

RecordingPath = Annotated[
    Path, Argument(metavar="RECORDING", help="A EuRoC folder, a ROS 1 bag or a ROS 2 bag.")
]
MapPath = Annotated[Path, Argument(metavar="MAP", help="The map's folder.")]
MapOption = Annotated[
    Path | None, Option("--map", help="The map's folder. Without it, odometry only.")
]
Output = Annotated[Path, Option("--output", "-o", help="The folder to write.")]
Calibration = Annotated[
    Path | None,
    Option("--calib", help="A calibration file or folder, or a preset: euroc, yq5."),
]
ConfigFile = Annotated[
    list[Path] | None,
    Option(
        "--config",
        help="A settings file, or a preset: euroc, yq5, yq21, d435i, nav2. Several combine.",
    ),
]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting; may be repeated.")
]
InitialPose = Annotated[
    str | None,
    Option(
        metavar='"x y z qx qy qz qw"', help="The IMU's rough pose in the map at the first image."
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
