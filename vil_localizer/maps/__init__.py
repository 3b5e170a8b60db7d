"""What a map is: layers of tiles, their look-up, and the format on disk (docs/map-format.md)."""

from ._map import Map
from ._store import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "Map"]
