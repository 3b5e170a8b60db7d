"""An image's segments against bare lines, as a search wants them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._base import Array
from ...geometry import make_transform
from ...messages import MapLines
from ..hint import Hint
from ..view import Candidate, box_around, mirrored_attitude, peak_prior, peak_spread, sectors
from .adjustment import LineAdjustment, LineFit, Picture
from .search import YAW_STEP, Ballot

_FINEST_CELL = 0.1
_CELL_SIGMAS = 7.0
_PEAKS, _FINALISTS = 48, 4
_PEAK_VOLUME = 20_000  # cells times yaws, for which one peak is kept
_FEW_YAWS = 25
# Lengths in cells.
_SECTOR = 128
_FARTHEST = 56
_TALLEST = 64
_SIGHT = 150
_USUAL_RANGE = 40


class LineStore(Protocol):
    sigma: float
    boxes: Array  # the lowest and highest corner of each part

    def within(self, box: Array) -> MapLines:
        """Those that reach into a box."""

    def unhidden(self, lines: MapLines, T_map_camera: Array, bounds: Array) -> MapLines | None:
        """None if nothing can tell what is hidden."""


class LineView:
    def __init__(self, picture: Picture, attitude: Array, store: LineStore) -> None:
        """`attitude` is the camera's rotation in any level frame."""
        self._picture, self._attitude, self._store = picture, attitude, store
        self.cell = max(_FINEST_CELL, _CELL_SIGMAS * store.sigma)
        self.spread = peak_spread(0.6 * self.cell, _USUAL_RANGE * self.cell)
        self.slack = peak_prior(self.spread)

    def mirrored(self) -> "LineView":
        return LineView(self._picture.mirrored(), mirrored_attitude(self._attitude), self._store)

    def peaks_near(self, pose: Array, reach: Array) -> list[Array]:
        box = box_around(pose[:3, 3], np.clip(reach[:3], self.cell, _FARTHEST * self.cell))
        ballot, ends = self._ballot(), self._lines_about(box).ends
        if len(ends) == 0:
            return []
        if reach[3] >= math.pi:  # as a sweep does, it keeps among the lines
            box[:, :2] = box[:, :2].clip(
                ends[..., :2].min(axis=(0, 1)), ends[..., :2].max(axis=(0, 1))
            )
        turn = pose[:3, :3] @ self._attitude.T
        centre, steps = math.atan2(turn[1, 0], turn[0, 0]), math.ceil(reach[3] / YAW_STEP)
        yaws = centre + YAW_STEP * np.arange(-steps, steps + 1)
        if len(yaws) > _FEW_YAWS:
            yaws = ballot.likely_yaws(ends, yaws[: round(2 * math.pi / YAW_STEP)])
        sum(ballot.search(ends, box, yaws))
        volume = np.prod((box[1] - box[0]) / self.cell) * len(yaws)
        return self._poses(ballot, int(np.clip(volume / _PEAK_VOLUME, 2 * _FINALISTS, _PEAKS)))

    def sweep(self, area: Array | None, found: list[Array]) -> Iterator[int]:
        ballot = self._ballot()
        for box in sectors(self._store.boxes, area, _SECTOR * self.cell):
            box[1, 2] = min(box[1, 2], box[0, 2] + _TALLEST * self.cell)
            if len(ends := self._lines_about(box).ends):
                yaws = ballot.likely_yaws(ends, np.arange(-math.pi, math.pi, YAW_STEP))
                yield from ballot.search(ends, box, yaws)
        found += self._poses(ballot, _PEAKS)

    def fits(self, starts: list[Array]) -> list[Candidate]:
        """Only the best few are kept, since only they are worth ridding of hidden lines."""
        prior, fits = peak_prior(self.spread), []
        for T in starts:
            if len(lines := self._lines_about(box_around(T[:3, 3], 0.0))):
                fits.append(LineAdjustment(self._picture, lines, T, prior).fit(T, self.spread))
        finalists: list[LineFit] = []
        for fit in sorted(fits, key=lambda fit: -fit.evidence):
            if len(finalists) < _FINALISTS and all(fit.gap_to(f) > self.cell for f in finalists):
                finalists.append(fit)
        return [self._without_hidden(fit) for fit in fits if fit in finalists]

    def with_prior(self, fit: LineFit, hint: Hint) -> LineFit:
        problem = replace(fit.problem, T_map_camera=hint.T_map_camera, covariance=hint.covariance)
        return problem.fit(fit.pose, self.spread / 4)

    def _without_hidden(self, fit: LineFit) -> LineFit:
        lines = self._store.unhidden(fit.problem.lines, fit.pose, self._picture.bounds)
        return (
            fit
            if lines is None
            else replace(fit.problem, lines=lines).fit(fit.pose, self.spread / 4)
        )

    def _lines_about(self, box: Array) -> MapLines:
        return self._store.within(box + np.array([[-1], [1]]) * _SIGHT * self.cell)

    def _ballot(self) -> Ballot:
        return Ballot(self._picture.segments, self._attitude, self.cell)

    def _poses(self, ballot: Ballot, count: int) -> list[Array]:
        return [T @ make_transform(self._attitude, np.zeros(3)) for T in ballot.poses(count)]
