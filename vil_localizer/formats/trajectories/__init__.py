"""Trajectories as TUM's, EuRoC's and KITTI's tables, or with named columns."""

from .files import describe_trajectory, read_trajectories, read_trajectory
from .layout import holds_poses
from .tum import format_stamp, parse_numbers, parse_pose, tum_line, write_tum
