"""The four nodes on a live camera and IMU."""

import os
import re
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.events.process import ProcessExited
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from vil_localizer._launch_line import (
    PACKAGE,
    USER_ERROR,
    check_packages,
    check_start,
    node_arguments,
    node_parameters,
    read_line,
)

ARGUMENTS = {
    **{name: ("", description) for name, description in node_arguments(__file__).items()},
    "namespace": ("", "The robot's namespace."),
    "remote_map": ("false", "A map server runs elsewhere."),
    "amcl": ("false", "Stand in for AMCL: its lifecycle, its topics, and no clash of names."),
    "amcl_autostart": ("true", "The amcl node activates itself. False for a lifecycle manager."),
    "rviz": ("false", "Open RViz."),
    "use_sim_time": ("false", "RViz follows /clock."),
}


def stop_on_user_error(event: ProcessExited, context: LaunchContext) -> None:
    """A node that ends is started again, but that would not mend a wrong file or parameter."""
    if event.returncode == USER_ERROR and not context.is_shutdown:
        raise RuntimeError(f"{event.process_name} stopped with the error above")  # exit code 1


def stages(context: LaunchContext) -> list[Node]:
    def is_on(name: str) -> bool:
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    def node(executable: str, parameters: dict[str, object], name: str | None = None) -> Node:
        return Node(
            package=PACKAGE,
            executable=executable,
            name=name,
            namespace=LaunchConfiguration("namespace"),
            parameters=[parameters],
            output="screen",
            respawn=True,
            respawn_delay=0.5,
            on_exit=stop_on_user_error,
        )

    read_line(context, __file__, ARGUMENTS)
    if is_on("rviz"):
        check_packages("rviz2")
    given = node_parameters(context.launch_configurations, __file__)
    names, local = ["features", "fuser"], dict(given)
    if is_on("remote_map"):
        names += ["pose_solver"]
        local.pop("map", None)
    elif given.get("map"):
        names += ["map_server", "pose_solver"]
    elif is_on("amcl"):
        raise RuntimeError("standing in for AMCL needs a map; give map:=FOLDER")
    check_start([os.path.join(get_package_prefix(PACKAGE), "lib", PACKAGE, "vil")], local)
    parameters = {name: ParameterValue(value, value_type=str) for name, value in given.items()}
    if not is_on("amcl"):
        return [node(name, parameters) for name in names]
    return [
        node("amcl", {"autostart": is_on("amcl_autostart")}),
        *(node(name, {**parameters, "managed": True}, f"vil_{name}") for name in names),
    ]


def generate_launch_description() -> LaunchDescription:
    layout = Path(get_package_share_directory(PACKAGE)) / "rviz" / "localize.rviz"
    topics = set(re.findall(r"/(vil/\w+|initialpose)", layout.read_text()))
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(layout)],
        namespace=LaunchConfiguration("namespace"),
        remappings=[(f"/{topic}", topic) for topic in sorted(topics)],
        parameters=[{"use_sim_time": LaunchConfiguration("use_sim_time")}],
        condition=IfCondition(LaunchConfiguration("rviz")),
    )
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in ARGUMENTS.items()
            ),
            OpaqueFunction(function=stages),
            rviz,
        ]
    )
