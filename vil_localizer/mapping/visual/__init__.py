"""Landmarks and described lines from images."""

from .appearance import ALIKE_DISTANCE2, MAX_DESCRIPTORS
from .association import view_places
from .build import build_point_map
from .colmap import import_colmap
from .keyframe_set import KeyframeSet
from .register import register_to_cloud, register_to_poses
from .views import (
    KEYPOINT_SURPLUS,
    Keyframe,
    View,
    described_keyframes,
    has_moved,
    poses_of,
    with_global_shutter,
)
