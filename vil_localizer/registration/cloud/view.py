"""A body of landmarks against a cloud, as a search wants it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._base import Array
from ...geometry import make_transform, transform_points
from ..hint import Hint
from ..verdict import TIE
from ..view import Candidate, box_around, peak_prior, peak_spread, sectors
from .adjustment import Adjustment, CloudFit
from .body import Body
from .search import Correlation, Occupancy, cell_size
from .surfaces import Surfaces

_LANDMARKS = 250
_PEAKS = 12
_ROUGH_CHI2 = 0.1  # a search only compares its fits, so they need not converge further
_PEAK_VOLUME = 3000  # cells times yaws, for which one peak is kept
_MOST_POSES = 20_000_000  # that a search near a pose tries; with more, its cells are doubled
# Lengths in cells.
_SECTOR = 192
_FARTHEST = 56
_PATCH_RADIUS = 3.0


class CloudStore(Protocol):
    """The cloud, which may be too large to hold at once."""

    voxel_size: float
    boxes: Array  # the lowest and highest corner of each part

    def occupancy(self, box: Array, cell: float) -> Occupancy | None:
        """Of the cloud within a box in x and y at least; None if there is none."""

    def surfaces(self, places: Array, radius: float) -> Surfaces | None:
        """Of the cloud around the places at least; None if there is none."""

    def tops_at(self, places: Array) -> Array:
        """The height up to which the scanner saw, or minus infinity outside the cloud."""

    @property
    def scanned_height(self) -> float:
        """How far above the ground that usually is."""


class CloudView:
    def __init__(self, body: Body, store: CloudStore) -> None:
        self._body, self._store = body.thinned(_LANDMARKS), store
        self.cell = cell_size(body, store.voxel_size)
        self.spread = peak_spread(self.cell, body.range)
        self.slack = self.spread / 4

    def mirrored(self) -> "CloudView":
        return CloudView(self._body.mirrored(), self._store)

    def peaks_near(self, pose: Array, reach: Array) -> list[Array]:
        cells = np.clip(reach[:3] / self.cell, 1, _FARTHEST)
        volume = np.prod(2 * cells) * 2 * reach[3] * self._body.range / self.cell
        count = int(np.clip(math.log2(volume / _PEAK_VOLUME + 1), 2, _PEAKS))
        correlation = self._correlation(count, self.cell)
        if np.prod(2 * cells) * len(correlation.yaws(0.0, reach[3])) > _MOST_POSES:
            correlation = self._correlation(count, 2 * self.cell)
        box = box_around(pose[:3, 3], cells * self.cell)
        sight = correlation.reach + float(np.linalg.norm(correlation.middle))
        if grid := self._store.occupancy(box[:, :2] + [[-sight], [sight]], correlation.cell):
            turn = pose[:3, :3] @ self._body.attitude.T
            yaws = correlation.yaws(math.atan2(turn[1, 0], turn[0, 0]), reach[3])
            sum(correlation.search(grid, box, yaws, of_camera=True))
        return self._poses(correlation)

    def sweep(self, area: Array | None, found: list[Array]) -> Iterator[int]:
        # Twice the cell is a sixteenth of the work.
        is_large = len(sectors(self._store.boxes, area, _SECTOR * self.cell)) > 1
        cell = self.cell * (2 if is_large else 1)
        correlation = self._correlation(_PEAKS, cell)
        for box in sectors(self._store.boxes, area, _SECTOR * cell):
            if grid := self._store.occupancy(
                box[:, :2] + [[-correlation.reach], [correlation.reach]], cell
            ):
                yield from correlation.search(grid, box, correlation.yaws())
        found += self._poses(correlation)

    def fits(self, starts: list[Array]) -> list[Candidate]:
        fits: list[Candidate] = []
        for group in self._in_groups(starts):
            places = [transform_points(T, self._body.places) for T in group]
            if surfaces := self._store.surfaces(np.concatenate(places), _PATCH_RADIUS * self.cell):
                fits += [self._fit(surfaces, *each) for each in zip(group, places, strict=True)]
        return fits

    def with_prior(self, fit: CloudFit, hint: Hint) -> CloudFit:
        problem = replace(fit.problem, T_map_camera=hint.T_map_camera, covariance=hint.covariance)
        fit = problem.placed(fit.pose, fit.unknowns[6:]).converged(0.0, _ROUGH_CHI2)
        return fit.settled if fit.odds_against(fit.settled) < TIE else fit

    def _fit(self, surfaces: Surfaces, start: Array, places: Array) -> CloudFit:
        # A scanner misses tree tops and upper floors, so landmarks there tell nothing.
        tops = self._store.tops_at(places)
        is_above = np.isfinite(tops) & (places[:, 2] > tops + self.cell)
        body = replace(self._body, shares=self._body.shares * ~is_above)
        problem = Adjustment(surfaces, body, body.levelled(start), peak_prior(self.spread))
        return problem.start.converged(problem.spread / 2, _ROUGH_CHI2)

    def _in_groups(self, starts: list[Array]) -> Iterator[list[Array]]:
        """Those near each other share a patch."""
        while starts:
            near = [math.dist(T[:3, 3], starts[0][:3, 3]) < _SECTOR * self.cell for T in starts]
            yield [T for T, is_near in zip(starts, near, strict=True) if is_near]
            starts = [T for T, is_near in zip(starts, near, strict=True) if not is_near]

    def _correlation(self, count: int, cell: float) -> Correlation:
        places = self._body.places @ self._body.attitude.T
        is_scanned = places[:, 2] <= np.percentile(places[:, 2], 10) + self._store.scanned_height
        return Correlation(places[is_scanned], self._body.errors[is_scanned], cell, count)

    def _poses(self, correlation: Correlation) -> list[Array]:
        return [T @ make_transform(self._body.attitude, np.zeros(3)) for T in correlation.poses()]
