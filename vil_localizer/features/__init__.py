"""Images to tracks and described keypoints."""

from .attitude import Attitude, to_bytes
from .corners import spread_corners
from .describer import Describer, allowed_by, describe, describer_for
from .drawing import LinePainter, draw_features, draw_matches
from .extractor import FeatureExtractor, check_image_sizes
from .learned import WEIGHT_COUNT, flat_weights
from .screening import CORNERS_OF_A_VIEW, FrameLoader, Screen, ViewBreaks, learners_for
from .segments import SegmentExtractor

__all__ = ["FeatureExtractor"]
