"""What the launch files make of their arguments.

It runs in the Python of `ros2 launch`, which has PyYAML but none of our other libraries.
"""

import difflib
import os
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import yaml

from ..errors import ConfigError, MissingDependencyError, VilError

PACKAGE = "vil_localizer"
USER_ERROR = 2  # the exit code of a mistake that a restart would not mend
# The nodes' parameters that are no settings, as launch arguments.
INPUTS = {
    "calib": "A calibration's file, folder or preset. Empty for CameraInfo and TF.",
    "map": "The map's folder. Empty for odometry only.",
    "config": "YAML files of settings, or presets, with commas between them.",
    "initial_pose": "The IMU's rough pose in the map: x y z qx qy qz qw.",
    "pose_file": "A file in which the last pose is kept, to start from.",
}
SHORT_NAMES = {"image": "image_topic", "right_image": "right_image_topic", "imu": "imu_topic"}
_PATHS = ("calib", "map", "config", "pose_file", "mask", "right_mask")
_OF_ROS = ("launch-prefix", "launch-prefix-filter", "emulate_tty")
_TIMEOUTS = ("sigterm_timeout", "sigkill_timeout")
_EMPTY = ("''", '""')  # `ros2 launch` refuses `name:=`


def node_arguments(launch_file: str) -> dict[str, str]:
    """The name and the description of each argument that reaches the nodes."""
    defaults = yaml.safe_load((Path(launch_file).parents[1] / "config/default.yaml").read_text())
    return {
        **INPUTS,
        **{short: f"Short for {name}." for short, name in SHORT_NAMES.items()},
        **{
            name: f"A setting. Empty for that of `config`, or else {value!r}."
            for name, value in defaults["/**"]["ros__parameters"].items()
        },
    }


def read_line(context: Any, launch_file: str, known: Collection[str]) -> None:
    """Refuse unknown arguments, and join repeated `config:=`, of which launch keeps the last.

    In a file that another includes, the line's arguments are the other's business.
    """
    is_named = PACKAGE in sys.argv and Path(launch_file).name in sys.argv
    if not is_named and os.path.realpath(launch_file) not in map(os.path.realpath, sys.argv):
        return
    pairs = [word.partition(":=")[::2] for word in context.argv]
    for name, _ in pairs:
        if name not in (*known, *_OF_ROS, *_TIMEOUTS):
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean '{near[0]}'?" if near else "--show-args lists them"
            raise ConfigError(f"unknown launch argument '{name}'; {hint}")
    if configs := [value for name, value in pairs if name == "config"]:
        context.launch_configurations["config"] = ",".join(configs)


def node_parameters(values: Mapping[str, Any], launch_file: str) -> dict[str, str]:
    """Of the arguments that were given."""
    parameters = {}
    for name in node_arguments(launch_file):
        if value := values.get(name):
            if name in _PATHS:  # a shell expands no ~ after :=
                value = ",".join(map(os.path.expanduser, value.split(",")))
            parameters[SHORT_NAMES.get(name, name)] = "" if value in _EMPTY else value
    return parameters


def as_options(parameters: Mapping[str, str], inputs: Collection[str] = tuple(INPUTS)) -> list[str]:
    """The same for `vil`: all the settings, and those of the inputs that the command takes."""
    return [
        f"--{name.replace('_', '-')}={value}" if name in INPUTS else f"--set={name}={value}"
        for name, value in parameters.items()
        if name not in INPUTS or (name in inputs and value)
    ]


def check_packages(*names: str) -> None:
    """Call it before the first process: `launch` leaves those running that precede a failure."""
    from ament_index_python.packages import get_packages_with_prefixes

    installed = get_packages_with_prefixes()
    if missing := [name for name in names if name not in installed]:
        distribution = os.environ.get("ROS_DISTRO", "DISTRO")
        debs = " ".join(f"ros-{distribution}-{name.replace('_', '-')}" for name in missing)
        raise MissingDependencyError(
            f"ROS 2 cannot find {', '.join(missing)}; run: sudo apt install {debs}"
        )


def stop_on_fault(event: Any, context: Any) -> None:
    """A killed process is started again, but that would not mend a wrong file or install."""
    if event.returncode <= 0 or context.is_shutdown:
        return
    advice = (
        ". If its Python lacks our libraries, activate the environment that has them, build again "
        "with `python -m colcon build`, and run `vil doctor`"
    )
    cause = f"{event.process_name} stopped with the error above"
    raise VilError(cause if event.returncode == USER_ERROR else cause + advice)  # exit code 1
