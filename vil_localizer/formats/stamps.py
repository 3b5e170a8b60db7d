"""The stamps of ROS messages, from a bag or live."""

from typing import Any

from .._base import NS_PER_S


def stamp_of(message: Any) -> int:
    """The header stamp of a message of rclpy or of rosbags."""
    return int(message.header.stamp.sec) * NS_PER_S + int(message.header.stamp.nanosec)
