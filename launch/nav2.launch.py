"""A wheeled robot with a D435i or a D455 under Nav2, with this package in AMCL's place."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
)
from launch.conditions import IfCondition
from launch.events.process import ProcessExited
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from vil_localizer._process import (
    PACKAGE,
    as_options,
    check_packages,
    node_arguments,
    node_parameters,
    read_line,
)

HERE = Path(__file__).parent
POSE_FILE = Path(os.environ.get("ROS_HOME") or "~/.ros", PACKAGE, "last_pose.json")
ARGUMENTS = {
    **{name: ("", description) for name, description in node_arguments(__file__).items()},
    "map": (None, "The folder that `vil map build` wrote."),
    "pose_file": (str(POSE_FILE), "The last pose is kept here, to start from."),
    "grid": ("", "An occupancy grid's YAML file, for Nav2's map server. Empty if you start that."),
    "params_file": ("", "Nav2's parameters. With them, Nav2 starts once the robot is localized."),
    "camera": ("true", "Start the RealSense's driver. False if it is running."),
    "rviz": ("false", "Open RViz."),
    "use_sim_time": ("false", "Nav2 and RViz follow /clock."),
}


def include(path: Path, **arguments: str) -> Action:
    source = PythonLaunchDescriptionSource(str(path))
    return IncludeLaunchDescription(source, launch_arguments=list(arguments.items()))


def existing_file(context: LaunchContext, name: str) -> str:
    path = os.path.expanduser(context.launch_configurations[name])
    if path and not os.path.isfile(path):
        raise RuntimeError(f"{name}:={path}: no such file")
    return path and os.path.abspath(path)


def grid_server(grid: str, clock: dict[str, bool]) -> list[Action]:
    """As in Nav2's localization_launch.py, one manager drives its map server and our `amcl`."""
    managed = {"autostart": True, "node_names": ["map_server", "amcl"]}
    return [
        Node(
            package="nav2_map_server",
            executable="map_server",
            name="map_server",
            parameters=[{"yaml_filename": grid, **clock}],
            output="screen",
        ),
        Node(
            package="nav2_lifecycle_manager",
            executable="lifecycle_manager",
            name="lifecycle_manager_localization",
            parameters=[{**managed, **clock}],
            output="screen",
        ),
    ]


def navigation(params_file: str, parameters: dict[str, str]) -> Action:
    """Nav2's costmaps wait 60 s for TF, and a first start or a search may take longer."""
    file = Path(get_package_share_directory("nav2_bringup"), "launch", "navigation_launch.py")

    def start(event: ProcessExited, context: LaunchContext) -> Action | None:
        if context.is_shutdown:
            return None
        if event.returncode:
            raise RuntimeError("the wait for the first pose failed, so Nav2 was not started")
        return include(file, params_file=params_file)

    vil = os.path.join(get_package_prefix(PACKAGE), "lib", PACKAGE, "vil")
    command = [vil, "wait", *as_options(parameters, ("config",))]
    return ExecuteProcess(cmd=command, name="wait", output="screen", on_exit=start)


def robot(context: LaunchContext) -> list[Action]:
    def is_on(name: str) -> bool:
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    read_line(context, __file__, [*ARGUMENTS, "camera_profile", "emitter"])
    values = context.launch_configurations
    if os.path.isfile(os.path.expanduser(values["map"])):
        raise RuntimeError("map:= is the folder of `vil map build`; give Nav2's map as grid:=")
    values["config"] = f"d435i,nav2,{values['config']}"
    grid, params_file = (existing_file(context, name) for name in ("grid", "params_file"))
    check_packages(
        *(["realsense2_camera"] if is_on("camera") else []),
        *(["nav2_map_server", "nav2_lifecycle_manager"] if grid else []),
        *(["nav2_bringup"] if params_file else []),
    )
    if "emitter" in values:
        is_on("emitter")  # a wrong value must fail here, before our nodes start
    actions = [include(HERE / "localize.launch.py", amcl="true", amcl_autostart=str(not grid))]
    if is_on("camera"):
        actions.append(include(HERE / "realsense.launch.py"))
    if grid:
        actions += grid_server(grid, {"use_sim_time": is_on("use_sim_time")})
    if params_file:
        actions.append(navigation(params_file, node_parameters(values, __file__)))
    return actions


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in ARGUMENTS.items()
            ),
            OpaqueFunction(function=robot),
        ]
    )
