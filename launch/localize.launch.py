"""The four nodes on a live camera and IMU."""

import re
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.events.process import ProcessExited
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

PACKAGE = "vil_localizer"
# Launch argument: the nodes' parameter, and what it is.
TEXT_ARGUMENTS = {
    "calib": ("calib", "A calibration's file, folder or preset. Empty for CameraInfo and TF."),
    "map": ("map", "The map's folder. Empty for odometry only."),
    "config": ("config", "A YAML file of settings, or a preset."),
    "initial_pose": ("initial_pose", "The IMU's rough pose in the map: x y z qx qy qz qw."),
    "image": ("image_topic", "Image or CompressedImage topic. Empty for /cam0/image_raw."),
    "right_image": ("right_image_topic", "The second camera. Empty for /cam1/image_raw."),
    "imu": ("imu_topic", "Imu topic. Empty for /imu0."),
}


def stop_on_user_error(event: ProcessExited, context: LaunchContext) -> Shutdown | None:
    """A node that ends is started again, but that would not mend a wrong file or parameter."""
    return Shutdown(reason="a node reported an error") if event.returncode == 2 else None


def stages(context: LaunchContext) -> list[Node]:
    parameters = {
        parameter: ParameterValue(LaunchConfiguration(name), value_type=str)
        for name, (parameter, _) in TEXT_ARGUMENTS.items()
        if LaunchConfiguration(name).perform(context)
    }
    names = ["features", "fuser"]
    if IfCondition(LaunchConfiguration("remote_map")).evaluate(context):
        names += ["pose_solver"]
    elif "map" in parameters:
        names += ["map_server", "pose_solver"]
    return [
        Node(
            package=PACKAGE,
            executable=name,
            namespace=LaunchConfiguration("namespace"),
            parameters=[parameters],
            output="screen",
            respawn=True,
            respawn_delay=0.5,
            on_exit=stop_on_user_error,
        )
        for name in names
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
                DeclareLaunchArgument(name, default_value="", description=description)
                for name, (_, description) in TEXT_ARGUMENTS.items()
            ),
            DeclareLaunchArgument(
                "namespace", default_value="", description="The robot's namespace."
            ),
            DeclareLaunchArgument(
                "remote_map", default_value="false", description="A map server runs elsewhere."
            ),
            DeclareLaunchArgument("rviz", default_value="false", description="Open RViz."),
            DeclareLaunchArgument(
                "use_sim_time", default_value="false", description="RViz follows /clock."
            ),
            OpaqueFunction(function=stages),
            rviz,
        ]
    )
