"""An image's segments against bare lines, as a search wants them."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..._base import Array
from ...geometry import make_transform, nearest_yaw
from ...messages import MapLines
from ..hypotheses import Gaussian, Minimum
from ..view import box_around, peak_spread, sectors
from .adjustment import LineAdjustment
from .picture import Picture
from .search import YAW_STEP, Ballot

_FINEST_CELL = 0.1
_CELL_SIGMAS = 7.0
_PEAKS = 24
# Lengths in cells.
_SECTOR = 128
_TALLEST = 64
_SIGHT = 150
_USUAL_RANGE = 40


class LineStore(Protocol):
    sigma: float
    boxes: Array  # the lowest and highest corner of each part

    def within(self, box: Array) -> MapLines:
        """Those that reach into a box."""


class LineView:
    def __init__(self, picture: Picture, attitude: Array, store: LineStore) -> None:
        """`attitude` is the camera's rotation in any level frame."""
        self._picture, self._attitude, self._store = picture, attitude, store
        self.cell = max(_FINEST_CELL, _CELL_SIGMAS * store.sigma)
        self.spread = peak_spread(0.6 * self.cell, _USUAL_RANGE * self.cell)
        self.field_of_view = float(np.ptp(np.arctan(picture.bounds), axis=0).mean())
        self.volume = float(np.prod(np.ptp(store.boxes, axis=1) + self.cell, axis=1).sum())

    def peaks_near(self, pose: Array, reach: Array) -> list[Array]:
        """The grid is fixed to the map, so the peaks do not depend on where the search starts."""
        cells = np.clip(reach[:3] / self.cell, 1, _TALLEST)
        box = self.cell * box_around(pose[:3, 3] / self.cell, cells).round()
        centre = round(nearest_yaw(pose[:3, :3] @ self._attitude.T) / YAW_STEP)
        steps = math.ceil(min(reach[3], math.pi) / YAW_STEP)
        ballot = Ballot(self._picture, self._attitude, self.cell)
        sum(self._vote(ballot, box, YAW_STEP * np.arange(centre - steps, centre + steps + 1)))
        return self._poses(ballot, _PEAKS)

    def sweep(self, area: Array | None, found: list[Array]) -> Iterator[int]:
        ballot = Ballot(self._picture, self._attitude, self.cell)
        for box in sectors(self._store.boxes, area, _SECTOR * self.cell):
            box[1, 2] = min(box[1, 2], box[0, 2] + _TALLEST * self.cell)
            yield from self._vote(ballot, box, np.arange(-math.pi, math.pi, YAW_STEP))
        found += self._poses(ballot, 2 * _PEAKS)

    def minima(self, prior: Gaussian, starts: list[Array], spread: Array) -> list[Minimum]:
        if not starts:
            return []
        places = np.array(starts)[:, :3, 3]
        lines = self._lines_about(np.array([places.min(axis=0), places.max(axis=0)]))
        return [*LineAdjustment(self._picture, lines, prior).minima(starts, spread)]

    def _vote(self, ballot: Ballot, box: Array, yaws: Array) -> Iterator[int]:
        if len(ends := self._lines_about(box).ends):
            yield from ballot.search(ends, box, ballot.likely_yaws(ends, yaws))

    def _lines_about(self, box: Array) -> MapLines:
        return self._store.within(box + np.array([[-1], [1]]) * _SIGHT * self.cell)

    def _poses(self, ballot: Ballot, count: int) -> list[Array]:
        return [T @ make_transform(self._attitude, np.zeros(3)) for T in ballot.poses(count)]
