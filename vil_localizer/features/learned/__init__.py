"""Keypoints from a network. Running one needs the `learned` extra."""

from .network import WEIGHT_COUNT, flat_weights
from .xfeat import XFeat
