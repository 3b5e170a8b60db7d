"""Aligns the recent keyframes to bare lines or a cloud, starting from a predicted pose."""

from .layer import Fit, Layer
