"""Square cells over the map's x and y."""

import cv2
import numpy as np

from ..._base import Array
from ...errors import MapError

_MARGIN = 0.5
_MAX_CELLS = 200_000_000


class Raster:
    """Covers these points. Cell edges lie on multiples of the resolution."""

    def __init__(self, points: Array, resolution: float) -> None:
        self.resolution = resolution
        self.origin = np.floor((points[:, :2].min(axis=0) - _MARGIN) / resolution) * resolution
        size = points[:, :2].max(axis=0) + _MARGIN - self.origin
        if np.prod(size / resolution) > _MAX_CELLS:
            raise MapError(
                f"{size[0]:.0f} by {size[1]:.0f} m is too large for cells of {resolution:g} m; "
                "give a coarser --resolution"
            )
        self.shape = int(size[1] / resolution) + 1, int(size[0] / resolution) + 1

    def cells(self, points: Array) -> tuple[Array, Array]:
        """Rows and columns; a point outside gets the nearest."""
        index = np.floor((points[..., :2] - self.origin) / self.resolution).astype(int)
        return index[..., 1].clip(0, self.shape[0] - 1), index[..., 0].clip(0, self.shape[1] - 1)

    def marked(self, points: Array, radius: float = 0.0) -> Array:
        marks = np.zeros(self.shape, np.uint8)
        marks[self.cells(points)] = 1
        return cv2.dilate(marks, self._disc(radius)).astype(bool)

    def closed(self, marks: Array, gap: float) -> Array:
        """With gaps up to this width filled."""
        filled = cv2.morphologyEx(marks.astype(np.uint8), cv2.MORPH_CLOSE, self._disc(gap / 2))
        return filled.astype(bool)

    def joined(self, points: Array, pairs: Array) -> Array:
        """The points' cells, and those on a straight line between each pair."""
        marks = self.marked(points).astype(np.uint8)
        pixels = np.column_stack(self.cells(points)[::-1]).astype(np.int32)
        pixels = np.unique(pixels[pairs], axis=0)
        return cv2.polylines(marks, list(pixels), False, (1,)).astype(bool)

    def _disc(self, radius: float) -> Array:
        reach = round(radius / self.resolution)
        offsets = np.arange(-reach, reach + 1)
        return (np.hypot(offsets, offsets[:, None]) <= reach + 0.5).astype(np.uint8)
