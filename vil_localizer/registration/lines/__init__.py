"""Tracking against bare 3D lines (Yu et al. 2020)."""

from .picture import MIN_SEGMENTS, Picture
from .tracker import LineLayer
from .view import LineView
from .warm_up import load_search_kernels
