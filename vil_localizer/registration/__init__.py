"""Aligns the recent keyframes to bare lines or a cloud, starting from a predicted pose."""

from .warm_up import warm_up_cloud, warm_up_lines
