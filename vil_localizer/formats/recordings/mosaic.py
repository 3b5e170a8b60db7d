"""Bayer images that were saved as grey ones, with nothing to say so."""

from functools import lru_cache

import cv2
import numpy as np

from ..._base import Array

_SMOOTH = np.array([1, 2, 1], np.float32) / 4
_GRID = 24
_MEAN = np.full(_GRID**2, _GRID**-2, np.float32)
_LAG = 6  # even, so that both pixels are under filters of one colour
_FAINTEST = 1.5  # in grey levels; a grey sensor's odd and even columns differ by less
_LEAST_CORRELATION = 0.25  # chance gives 1 / _GRID
# What alternates from pixel to pixel in a 3x3 patch: along the rows, the columns and both.
_FILTERS = np.array([_SMOOTH, _SMOOTH * [-1, 1, -1]], np.float32)
_RIPPLES = np.kron(_FILTERS, _FILTERS)[1:]


@lru_cache(maxsize=4)
def _patches(height: int, width: int) -> Array:
    """(2, 9, n) flat indices of the patches on a grid, and of those a few pixels on."""
    rows, columns = (np.linspace(0, n - _LAG - 3, _GRID).astype(int) for n in (height, width))
    corners = np.add.outer(rows * width, columns).ravel()
    within = np.add.outer(np.arange(3) * width, np.arange(3)).ravel()
    return np.add.outer(np.add.outer([0, _LAG * (width + 1)], within), corners)


def is_mosaic(image: Array) -> bool:
    """A scene's finest detail is unrelated a few pixels on. A mosaic's ripple keeps its phase."""
    if min(image.shape) < 2 * _GRID + _LAG + 3:
        return False
    here, there = _RIPPLES @ image.take(_patches(*image.shape)).astype(np.float32)
    shared, whole = (here * there) @ _MEAN, (here * here + there * there) @ _MEAN / 2
    across, down, both = (shared > _FAINTEST**2) & (shared > _LEAST_CORRELATION * whole)
    return bool(both or (across and down))  # stripes, as of interlacing, ripple one way only


def grey_of_mosaic(image: Array) -> Array:
    """(R + 2G + B) / 4 at every pixel, whichever of the four patterns it has."""
    return cv2.sepFilter2D(image, -1, _SMOOTH, _SMOOTH)
