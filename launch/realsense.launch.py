"""The driver of a D435i or a D455, with the streams that the preset `d435i` reads."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from vil_localizer._process import check_packages, profile_variables, read_line

ARGUMENTS = {
    "camera_profile": ("848x480x15", "The width, height and rate of the infrared pair and depth."),
    "emitter": ("false", "The projector. It helps depth, but its dots hide corners."),
}


def driver(context: LaunchContext) -> list[Node]:
    read_line(context, __file__, ARGUMENTS)
    check_packages("realsense2_camera")
    profile = context.launch_configurations["camera_profile"]
    has_dots = IfCondition(LaunchConfiguration("emitter")).evaluate(context)
    parameters = {
        **{f"enable_{stream}": True for stream in ("infra1", "infra2", "gyro", "accel")},
        "gyro_fps": 200,
        "depth_module.infra_profile": profile,
        "depth_module.depth_profile": profile,
        "depth_module.emitter_enabled": int(has_dots),
    }
    return [
        Node(
            package="realsense2_camera",
            executable="realsense2_camera_node",
            namespace="camera",
            name="camera",
            parameters=[parameters],
            additional_env=profile_variables(),
            output="screen",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in ARGUMENTS.items()
            ),
            OpaqueFunction(function=driver),
        ]
    )
