"""Images to tracks and described keypoints."""

from .corners import spread_corners
from .describer import DESCRIPTOR_NAME, Describer, allowed_by, describe, root_sift
from .drawing import LinePainter, draw_features
from .extractor import FeatureExtractor, check_image_sizes
from .screening import Screen, learners_for
from .segments import SegmentExtractor

__all__ = ["FeatureExtractor"]
