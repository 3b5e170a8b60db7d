"""Features and a map to candidate correspondences."""

from .server import MapServer

__all__ = ["MapServer"]
