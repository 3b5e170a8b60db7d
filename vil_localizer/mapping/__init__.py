"""Recordings to maps, offline."""

from ._build import build_point_map

__all__ = ["build_point_map"]
