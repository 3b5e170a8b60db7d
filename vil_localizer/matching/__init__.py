"""Features and a map to candidate correspondences."""

from .cloud import CloudSource
from .points import ANYWHERE
from .server import MapServer

__all__ = ["MapServer"]
