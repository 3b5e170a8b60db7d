"""Images to tracks and described keypoints."""

from ._extractor import FeatureExtractor

__all__ = ["FeatureExtractor"]
