"""The poses that another system gave a recording: in its TF, on a topic, or in a file."""

from .sources import TF, has_slam_tf, imu_poses
