"""The four nodes on a live camera and IMU."""

import re
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from vil_localizer._process import (
    PACKAGE,
    as_options,
    check_packages,
    node_arguments,
    node_parameters,
    read_line,
    stop_on_fault,
)

STAGES = ("features", "map_server", "pose_solver", "fuser")
ARGUMENTS = {
    **{name: ("", description) for name, description in node_arguments(__file__).items()},
    "namespace": ("", "The robot's namespace."),
    "remote_map": ("false", "A map server runs elsewhere."),
    "amcl": ("false", "Stand in for AMCL: its lifecycle, its topics, and no clash of names."),
    "amcl_autostart": ("true", "The amcl node activates itself. False for a lifecycle manager."),
    "rviz": ("false", "Open RViz."),
    "use_sim_time": ("false", "RViz follows /clock."),
}


def stages(context: LaunchContext) -> list[Node]:
    """`vil live` starts them from one process, which is quicker and smaller than four."""

    def is_on(name: str) -> bool:
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    def node(executable: str, parameters: dict[str, object], *arguments: str) -> Node:
        return Node(
            package=PACKAGE,
            executable=executable,
            arguments=list(arguments),
            namespace=LaunchConfiguration("namespace"),
            parameters=[parameters],
            output="screen",
            respawn=True,
            respawn_delay=0.5,
            on_exit=stop_on_fault,
        )

    read_line(context, __file__, ARGUMENTS)
    if is_on("rviz"):
        check_packages("rviz2")
    given = node_parameters(context.launch_configurations, __file__)
    if is_on("amcl") and not (given.get("map") or is_on("remote_map")):
        raise RuntimeError("standing in for AMCL needs a map; give map:=FOLDER")
    live = ["live", *as_options(given), *(["--remote-map"] if is_on("remote_map") else [])]
    # As parameters too, so that they win over those that an including file sets for all nodes.
    parameters = {name: ParameterValue(value, value_type=str) for name, value in given.items()}
    if not is_on("amcl"):
        return [node("vil", parameters, *live)]
    names = [word for name in STAGES for word in ("-r", f"{name}:__node:=vil_{name}")]
    return [
        node("amcl", {"autostart": is_on("amcl_autostart")}),
        node("vil", {**parameters, "managed": True}, *live, "--ros-args", *names),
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
