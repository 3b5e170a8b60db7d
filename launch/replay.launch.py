"""The four nodes on a recording."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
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
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

PACKAGE = "vil_localizer"


def replay(context: LaunchContext) -> list[Action]:
    recording, calib, config, speed = (
        LaunchConfiguration(name).perform(context)
        for name in ("recording", "calib", "config", "speed")
    )
    localize = Path(get_package_share_directory(PACKAGE)) / "launch" / "localize.launch.py"
    nodes = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(localize)),
        launch_arguments=[("use_sim_time", "true")],
    )
    vil = os.path.join(get_package_prefix(PACKAGE), "lib", PACKAGE, "vil")
    options = ["--speed", speed, "--wait", "600"]
    options += ["--calib", calib] if calib else []
    # With RViz open, the result stays on screen until Ctrl-C.
    watched = IfCondition(LaunchConfiguration("rviz")).evaluate(context)
    player = ExecuteProcess(
        cmd=[vil, "play", recording, *options, *(["--config", config] if config else [])],
        name="player",
        output="screen",
        on_exit=None
        if watched
        else TimerAction(period=1.0, actions=[Shutdown(reason="the recording ended")]),
    )
    return [nodes, player]


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "map": ("", "The map's folder. Empty for odometry only."),
        "calib": ("", "The calibration. Empty for the recording's own."),
        "config": ("", "A YAML file of settings, or a preset."),
        "initial_pose": ("", "The IMU's rough pose in the map: x y z qx qy qz qw."),
        "speed": ("1.0", "1 is real time."),
        "rviz": ("false", "Open RViz."),
    }
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "recording", description="A EuRoC folder, a ROS 1 bag or a ROS 2 bag."
            ),
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in arguments.items()
            ),
            OpaqueFunction(function=replay),
        ]
    )
