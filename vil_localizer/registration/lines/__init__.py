"""Tracking against bare 3D lines (Yu et al. 2020)."""

from .tracker import LineLayer
