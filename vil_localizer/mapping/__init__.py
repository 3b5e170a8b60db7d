"""Recordings to maps, offline."""

from .compression import Compression, compress_map
from .laser import add_cloud, add_lines, filter_cloud
from .models import add_model
from .occupancy import occupancy_grid
from .passes import Pass, watched
from .upkeep import Update, update_map
from .visual import build_point_map, import_colmap, register_to_cloud, register_to_poses

__all__ = [
    "Compression",
    "Update",
    "add_cloud",
    "add_lines",
    "add_model",
    "build_point_map",
    "compress_map",
    "filter_cloud",
    "import_colmap",
    "register_to_cloud",
    "register_to_poses",
    "update_map",
]
