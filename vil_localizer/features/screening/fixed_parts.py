"""Learns which parts of the image are fixed to the camera: the robot's body, dirt, overlays.

Two images are compared cell by cell, by the correlation of their gradients, which exposure does
not change. A region counts once a corner in it has stood still while the view moved.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ..._base import Array
from .motion import Motion

_CELLS, _CELL_PX = 94 * 60, 4  # the image is shrunk to suit
_NEIGHBOURS = np.ones((3, 3), np.uint8)
_SAME, _CHANGED = 0.9, 0.5  # correlations
_TEXTURED, _CORNERED = 6.0, 4.0  # mean squared gradients: in all, and along the weaker axis
_CHANGING_SHARE = 0.1  # with fewer changed cells than this, the image is held
_ENOUGH = 100  # cells times looks: a large part shows at once, and a speck after a few looks
_LOOKS_OF_A_CORNER, _LOOKS_OF_AN_EDGE, _MOST_LOOKS = 2, 4, 60
_PLAIN_REACH, _RIM = 8, 2  # in cells


@dataclass(frozen=True, eq=False)
class _Comparison:
    likeness: Array
    is_same: Array
    has_changed: Array
    is_cornered: Array  # an edge alone also stays the same while the view slides along it


class FixedParts:
    """`cells` is true where the image is fixed, on a coarse grid over the whole of it."""

    def __init__(self, width: int, height: int) -> None:
        cell_px = math.sqrt(width * height / _CELLS)
        self._size = math.ceil(width / cell_px), math.ceil(height / cell_px)
        self._cells_a_pixel = np.divide(self._size, (width, height))
        self._looks = np.zeros(self._size[::-1], int)  # at which a cell has stayed, in a row
        self._held = np.zeros(self._size[::-1], bool)
        self.cells = self._held

    @property
    def has_suspects(self) -> bool:
        return bool(self._looks.any())

    def compare(self, before: Array, now: Array, motion: Motion) -> None:
        seen = self._comparison(before, now)
        self._looks[seen.has_changed] = 0
        if motion.is_moving and seen.has_changed.sum() > _CHANGING_SHARE * seen.is_same.sum():
            corners = np.zeros_like(self._held)
            columns, rows = (motion.still * self._cells_a_pixel).astype(int).T
            corners[rows, columns] = True
            # Through an overlay's letters the scene still shows, so less likeness must do.
            corners = _grown(corners, 1) & (seen.likeness > _CHANGED)
            if not motion.is_tracked:
                corners &= seen.is_same & seen.is_cornered
            self._count(seen, seen.is_same | corners, corners)
        elif motion.is_resting:  # a crowd may have passed, and the background been taken
            self._looks = np.maximum(self._looks - 1, 0)
        self._held &= self._looks > 0
        self.cells = self._filled(seen.has_changed) if self._held.any() else self._held.copy()

    def _count(self, seen: _Comparison, stayed: Array, seeds: Array) -> None:
        count, labels = cv2.connectedComponents(_grown(stayed, 1).astype(np.uint8))
        regions = np.asarray(labels, int)
        is_seeded = np.zeros(count, bool)
        is_seeded[regions[stayed & (seeds | (self._looks > 0))]] = True
        stayed = stayed & is_seeded[regions]
        # What is neither alike nor changed loses ground, so that a slow drift heals too.
        self._looks = np.clip(self._looks + np.where(stayed, 1, -1), 0, _MOST_LOOKS)
        # One look shows nothing: a camera that circles a point leaves that point still.
        sure = stayed & (seeds | (seen.is_same & seen.is_cornered))
        evidence = np.bincount(regions[sure], self._looks[sure] - 1, count)
        has_lasted = self._looks >= np.where(sure, _LOOKS_OF_A_CORNER, _LOOKS_OF_AN_EDGE)
        self._held |= stayed & has_lasted & (evidence >= _ENOUGH)[regions]

    def _filled(self, has_changed: Array) -> Array:
        """Plain cells go with what is nearest. Cells on a part's rim also see the scene."""
        to_held, to_changed = (
            cv2.distanceTransform((~each).astype(np.uint8), cv2.DIST_L2, 3)
            for each in (self._held, has_changed)
        )
        cells = to_held <= np.clip(to_changed, _RIM, _PLAIN_REACH)
        return ~_grown(~_grown(cells, _RIM), _RIM)  # with no gaps

    def _comparison(self, before: Array, now: Array) -> _Comparison:
        (x0, y0), (x1, y1) = self._gradients(before), self._gradients(now)
        xx, yy, xy = self._pooled(x1 * x1), self._pooled(y1 * y1), self._pooled(x1 * y1)
        energy_before, energy = self._pooled(x0 * x0 + y0 * y0), xx + yy
        likeness = self._pooled(x0 * x1 + y0 * y1) / np.sqrt(energy_before * energy + 1e-3)
        return _Comparison(
            likeness,
            is_same=(likeness > _SAME) & (np.minimum(energy_before, energy) > _TEXTURED),
            has_changed=(likeness < _CHANGED) & (np.maximum(energy_before, energy) > _TEXTURED),
            is_cornered=energy / 2 - np.hypot((xx - yy) / 2, xy) > _CORNERED + 0.1 * energy,
        )

    def _gradients(self, image: Array) -> list[Array]:
        size = [_CELL_PX * cells for cells in self._size]
        while image.shape[1] > 1.5 * size[0]:
            image = cv2.pyrDown(image)
        small = cv2.resize(image, size)
        return [cv2.Sobel(small, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1))]

    def _pooled(self, values: Array) -> Array:
        return cv2.blur(cv2.resize(values, self._size, interpolation=cv2.INTER_AREA), (3, 3))


def _grown(cells: Array, steps: int) -> Array:
    return cv2.dilate(cells.astype(np.uint8), _NEIGHBOURS, iterations=steps) > 0
