"""The four stages as rclpy nodes. Their interface is topics and parameters (docs/ros.md)."""
