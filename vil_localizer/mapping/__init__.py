"""Recordings to maps, offline."""

from ._build import build_point_map
from ._cloud_filter import filter_cloud
from ._layers import add_cloud, add_lines

__all__ = ["add_cloud", "add_lines", "build_point_map", "filter_cloud"]
