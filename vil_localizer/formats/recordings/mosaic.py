"""Bayer images that were saved as grey ones, with nothing to say so."""

import cv2
import numpy as np

from ..._types import Array

_SMOOTH = np.array([1, 2, 1], np.float32) / 4
_GRID = 24
_LAG = 6  # even, so that both pixels are under filters of one colour
_FAINTEST = 1.5  # in grey levels; a grey sensor's odd and even columns differ by less
_LEAST_CORRELATION = 0.25  # chance gives 1 / _GRID


def _ripple(image: Array, rows: Array, columns: Array) -> Array:
    """What alternates from pixel to pixel, along the rows, the columns and both."""
    around = np.arange(-1, 2)
    patches = image[
        (rows[:, None] + around)[:, None, :, None], (columns[:, None] + around)[:, None]
    ]
    filters = np.array([_SMOOTH, _SMOOTH * [-1, 1, -1]])
    return np.einsum("rcij,ai,bj->abrc", patches, filters, filters).reshape(4, -1)[1:]


def is_mosaic(image: Array) -> bool:
    """A scene's finest detail is unrelated a few pixels on. A mosaic's ripple keeps its phase."""
    if min(image.shape) < 2 * _GRID + _LAG + 3:
        return False
    rows, columns = (np.linspace(1, side - _LAG - 2, _GRID).astype(int) for side in image.shape)
    here, there = _ripple(image, rows, columns), _ripple(image, rows + _LAG, columns + _LAG)
    shared, whole = (here * there).mean(axis=1), (here**2 + there**2).mean(axis=1) / 2
    across, down, both = (shared > _FAINTEST**2) & (shared > _LEAST_CORRELATION * whole)
    return bool(both or (across and down))  # stripes, as of interlacing, ripple one way only


def grey_of_mosaic(image: Array) -> Array:
    """(R + 2G + B) / 4 at every pixel, whichever of the four patterns it has."""
    return cv2.sepFilter2D(image, -1, _SMOOTH, _SMOOTH)
