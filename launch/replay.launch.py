"""The four nodes on a recording."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    Shutdown,
    TimerAction,
)
from launch.conditions import IfCondition
from launch.events.process import ProcessExited
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from vil_localizer._process import (
    PACKAGE,
    as_options,
    node_arguments,
    node_parameters,
    read_line,
)

ARGUMENTS = {
    "recording": (None, "A EuRoC folder, a ROS 1 bag or a ROS 2 bag."),
    **{name: ("", description) for name, description in node_arguments(__file__).items()},
    "calib": ("", "The calibration. Empty for the recording's own."),
    "speed": ("1.0", "1 is real time."),
    "rviz": ("false", "Open RViz."),
}


def after_playing(event: ProcessExited, context: LaunchContext) -> Action | None:
    if context.is_shutdown:
        return None
    if event.returncode:
        raise RuntimeError("the player stopped with the error above")
    if IfCondition(LaunchConfiguration("rviz")).evaluate(context):
        return None  # the result stays on screen until Ctrl-C
    return TimerAction(period=1.0, actions=[Shutdown(reason="the recording ended")])


def replay(context: LaunchContext) -> list[Action]:
    read_line(context, __file__, [*ARGUMENTS, "remote_map", "use_sim_time"])
    values = context.launch_configurations
    nodes = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(Path(__file__).with_name("localize.launch.py"))),
        launch_arguments=[("use_sim_time", "true")],
    )
    vil = os.path.join(get_package_prefix(PACKAGE), "lib", PACKAGE, "vil")
    options = ["--speed", values["speed"], "--wait", "600"]
    options += as_options(node_parameters(values, __file__), ("calib", "config"))
    player = ExecuteProcess(
        cmd=[vil, "play", os.path.expanduser(values["recording"]), *options],
        name="player",
        output="screen",
        on_exit=after_playing,
    )
    return [nodes, player]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in ARGUMENTS.items()
            ),
            OpaqueFunction(function=replay),
        ]
    )
