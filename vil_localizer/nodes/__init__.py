"""The four stages as rclpy nodes. Their interface is topics and parameters (docs/ros.md)."""

from .entry import (
    NODE_CLASSES,
    import_rclpy,
    make_observer,
    make_player,
    quick_start,
    ros_context,
)
from .supervisor import run_nodes
