"""Chooses corners to track, spread over the image."""

import cv2
import numpy as np

from .._base import Array

_CELLS = 24
_BORDER = 5  # in pixels of the half-size image


def nearest_corners(pixels: Array, corners: Array) -> Array:
    """For each pixel, the index of the corner that is nearest to it."""
    corners = corners.astype(np.float64)
    return (pixels @ corners.T - 0.5 * (corners**2).sum(axis=1)).argmax(axis=1)


def spread_corners(
    small: Array,
    taken: Array,
    count: int,
    spacing_px: int,
    quality: float,
    is_free: Array | None = None,
) -> Array:
    """The strongest corners of the emptiest cells, away from those `taken`.

    `small` is the image at half size, which is four times cheaper and favours what KLT's window
    holds. Pixels, the spacing and `is_free` are those of the full image.
    """
    free = np.zeros_like(small)
    free[_BORDER:-_BORDER, _BORDER:-_BORDER] = 1
    if is_free is not None:
        free &= is_free[::2, ::2]
    for pixel in (taken / 2).astype(int).tolist():
        cv2.circle(free, pixel, spacing_px // 2, 0, -1)
    found = cv2.goodFeaturesToTrack(small, 0, quality, spacing_px / 2, mask=free)
    if found is None:
        return np.empty((0, 2), np.float32)
    corners = 2 * found.reshape(-1, 2)
    column, row = (np.vstack([taken, corners]) // np.sqrt(4 * small.size / _CELLS)).astype(int).T
    cells = column + 1000 * row
    order = np.argsort(cells, kind="stable")
    ranks = np.empty(len(cells), int)
    ranks[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return corners[np.argsort(ranks[len(taken) :], kind="stable")[:count]]
