"""Recordings to maps, offline."""

from ._build import build_point_map
from ._cloud_filter import filter_cloud
from ._colmap import import_colmap
from ._compress import Compression, compress_map
from ._layers import add_cloud, add_lines
from ._register import register_to_cloud, register_to_poses

__all__ = [
    "Compression",
    "add_cloud",
    "add_lines",
    "build_point_map",
    "compress_map",
    "filter_cloud",
    "import_colmap",
    "register_to_cloud",
    "register_to_poses",
]
