"""Notices a projector's dots, and takes them out of the image."""

import functools
import math
from dataclasses import dataclass

import cv2
import numpy as np

from ..._base import Array

_RADIUS_PX, _AT_AREA_PX2 = 4, 752 * 480  # of a ring that clears a dot
_MIN_HEIGHT = 15  # grey levels above the whole ring
_CLEAR_RATIO = 2  # of a spot's height to the ring's own contrast
_SHIFT = np.ones((5, 5), np.uint8)  # dots move a little with depth
_COLUMNS, _ROWS = 6, 4
# Of those 24 cells, a scene's own clear spots reach up to 12, and a hundred dots 16 or more.
_CELLS_AT_SIGHT, _CELLS_IN_MOTION, _CELLS_TO_GO_ON = 15, 6, 3
_STAYING_SHARE = 0.45
_LOOKS_KEPT = 5
_CHANGED_GREY = 5
_MISSES_OF_A_SWITCH = 4
_GLARE_FALL, _GLARE_RISE = 30, 10  # grey levels a look; it settles at the lower quartile


def _radius(image: Array) -> int:
    return max(int(_RADIUS_PX * math.sqrt(image.size / _AT_AREA_PX2)), _RADIUS_PX)


@functools.cache
def _ring(radius: int) -> Array:
    angles = np.arange(16) * np.pi / 8
    return np.round(radius * np.column_stack([np.sin(angles), np.cos(angles)])).astype(int)


@dataclass(frozen=True, eq=False)
class _Spots:
    """Small bright peaks, be they dots or part of the scene."""

    rows: Array
    columns: Array
    is_clear: Array  # alone on a plain ground

    def drawn(self, image: Array, which: Array | slice = slice(None)) -> Array:
        marks = np.zeros_like(image)
        marks[self.rows[which], self.columns[which]] = 1
        return marks

    def cells(self, image: Array, which: Array) -> int:
        """Over how much of the image these are spread."""
        height, width = image.shape
        cells = self.rows * _ROWS // height * _COLUMNS + self.columns * _COLUMNS // width
        return len(np.unique(cells[which]))


def _around(image: Array, rows: Array, columns: Array) -> Array:
    down, along = _ring(_radius(image)).T
    return image[rows[:, None] + down, columns[:, None] + along]


def _find_spots(image: Array) -> _Spots:
    radius = _radius(image)
    ring = np.zeros((2 * radius + 1,) * 2, np.uint8)
    ring[tuple((_ring(radius) + radius).T)] = 1
    heights = cv2.subtract(image, cv2.dilate(image, ring))
    heights[:radius] = heights[-radius:] = heights[:, :radius] = heights[:, -radius:] = 0
    is_peak = (heights > _MIN_HEIGHT) & (image == cv2.dilate(image, _SHIFT))
    rows, columns = np.divmod(np.flatnonzero(is_peak), image.shape[1])
    contrast = np.ptp(_around(image, rows, columns), axis=1).astype(int)
    return _Spots(rows, columns, heights[rows, columns] > _CLEAR_RATIO * contrast + 5)


def _staying(spots: _Spots, places: Array) -> Array:
    """The clear spots that lie on earlier ones; none, if chance could explain them."""
    stayed = spots.is_clear & (places[spots.rows, spots.columns] > 0)
    return stayed & (stayed.sum() > _STAYING_SHARE * spots.is_clear.sum())


def without_specks(image: Array) -> Array:
    """Nothing as small and bright as a dot is left.

    Every pixel is treated alike, so no trace stays fixed in the image for a track to cling to.
    """
    side = 2 * _radius(image) - 1
    return cv2.morphologyEx(image, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))


def _glare_at(marks: Array, specks: Array) -> Array:
    sigma = _radius(specks) / 3
    peaks = (marks * specks).astype(np.float32)
    return cv2.convertScaleAbs(cv2.GaussianBlur(peaks, (0, 0), sigma), alpha=2 * np.pi * sigma**2)


def without_dots(image: Array, glare: Array) -> Array:
    """Spares the scene's fine detail, which descriptors need, but may leave faint traces."""
    specks, spots = cv2.subtract(image, without_specks(image)), _find_spots(image)
    glare = np.maximum(glare, _glare_at(spots.drawn(image, spots.is_clear), specks))
    return cv2.subtract(image, np.minimum(glare, specks))


class Projector:
    """Dots are spots all over the image, or spots that stay while what is around them changes.

    `glare` is how much they add to each pixel, or None if there are none.
    """

    def __init__(self) -> None:
        self.glare: Array | None = None
        self._earlier: list[tuple[Array, Array]] = []  # images, and where their spots are
        self._misses = 0

    def look(self, image: Array) -> None:
        spots = _find_spots(image)
        if not self._earlier:  # presumed, until the next look
            has_dots = spots.cells(image, spots.is_clear) >= _CELLS_AT_SIGHT
            self._misses = _MISSES_OF_A_SWITCH - 1
        elif self._have_stayed(spots, image):
            has_dots, self._misses = True, 0
        else:
            self._misses += 1
            has_dots = self.glare is not None and self._misses < _MISSES_OF_A_SWITCH
        self.glare = self._updated_glare(image, spots) if has_dots else None
        self._earlier = [
            *self._earlier[1 - _LOOKS_KEPT :],
            (image.copy(), cv2.dilate(spots.drawn(image), _SHIFT)),
        ]

    def _have_stayed(self, spots: _Spots, image: Array) -> bool:
        """Few spots must stay for long: far specks ahead of a car also stay for a while."""
        lately = _staying(spots, self._earlier[-1][1])
        if spots.cells(image, lately) >= _CELLS_AT_SIGHT:
            return True
        # Two looks, since an emitter may be on for every other image.
        return any(self._have_lasted(spots, image, *each) for each in self._earlier[:2])

    def _have_lasted(self, spots: _Spots, image: Array, before: Array, places: Array) -> bool:
        stayed = _staying(spots, places)
        if not stayed.any():
            return False
        needed = _CELLS_AT_SIGHT if self.glare is None else _CELLS_TO_GO_ON
        if spots.cells(image, stayed) >= needed:
            return True
        now, then = (_around(i, spots.rows, spots.columns).mean(axis=1) for i in (image, before))
        exposure = np.median((now[stayed] + 1) / (then[stayed] + 1))
        has_changed = np.abs(now - exposure * then) > _CHANGED_GREY
        return spots.cells(image, stayed & has_changed) >= _CELLS_IN_MOTION

    def _updated_glare(self, image: Array, spots: _Spots) -> Array:
        ground = without_specks(image)
        specks = cv2.subtract(image, ground)
        if self.glare is None:
            return np.minimum(_glare_at(spots.drawn(image), specks), specks)
        # Where the scene has not moved on, its own specks would be learned too.
        change = cv2.absdiff(ground, without_specks(self._earlier[-1][0]))
        has_moved = cv2.blur(change, (4 * _radius(image) + 1,) * 2) > _CHANGED_GREY // 2
        step = np.clip(specks.astype(np.int16) - self.glare, -_GLARE_FALL, _GLARE_RISE)
        return (self.glare + step * has_moved).astype(np.uint8)
