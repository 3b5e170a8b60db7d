"""Landmarks and described lines from images."""

from .build import build_point_map
from .colmap import import_colmap
from .register import register_to_cloud, register_to_poses
from .views import poses_of
