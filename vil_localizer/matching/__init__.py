"""Features and a map to candidate correspondences."""

from ._server import MapServer

__all__ = ["MapServer"]
