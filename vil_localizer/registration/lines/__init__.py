"""Tracking against bare 3D lines (Yu et al. 2020)."""

from .pairing import pair_lines
from .search import likely_corrections
from .tracker import LineTracker
from .window import LineFrame
