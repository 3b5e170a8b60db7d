"""What a laser scanner would measure in a scene, and the scene's true edges."""

from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._jit import kernel
from ..geometry import dot, invert, row
from .render import hit_tables
from .scene import Panel, frames_of

_MAX_RANGE = 50.0


@kernel
def _ranges(tables: Array, rays: Array) -> Array:
    nearness = np.zeros(len(rays))
    for index in range(len(tables)):
        by_depth, by_a, by_b = row(tables[index], 0), row(tables[index], 1), row(tables[index], 2)
        for k in range(len(rays)):
            ray = row(rays, k)
            w = dot(by_depth, ray)
            if w > nearness[k] and 0.0 <= dot(by_a, ray) <= w and 0.0 <= dot(by_b, ray) <= w:
                nearness[k] = w
    return 1.0 / nearness


class Scanner:
    def __init__(
        self, panels: Sequence[Panel], range_sigma: float, rng: np.random.Generator
    ) -> None:
        self._frames, self._range_sigma, self._rng = frames_of(panels), range_sigma, rng
        self._centres = self._frames[:, 0] + self._frames[:, 1:].sum(axis=1) / 2
        self._radii = np.linalg.norm(self._frames[:, 1:].sum(axis=1), axis=1) / 2

    def scan(
        self, T_map_scanner: Array, count: int, elevations_deg: tuple[float, float] = (-90, 90)
    ) -> Array:
        """Points in the scanner's frame, from rays in random directions."""
        lowest, highest = np.sin(np.radians(elevations_deg))
        up = self._rng.uniform(lowest, highest, count)
        around, level = self._rng.uniform(0, 2 * np.pi, count), np.sqrt(1 - up**2)
        rays, T = (
            np.column_stack([level * np.cos(around), level * np.sin(around), up]),
            invert(T_map_scanner),
        )
        near = (
            np.linalg.norm(self._centres - T_map_scanner[:3, 3], axis=1) < self._radii + _MAX_RANGE
        )
        frames = self._frames[near] @ T[:3, :3].T
        frames[:, 0] += T[:3, 3]
        ranges = _ranges(hit_tables(frames), rays) + self._range_sigma * self._rng.normal(
            size=count
        )
        return rays[ranges < _MAX_RANGE] * ranges[ranges < _MAX_RANGE, None]

    def survey(self, stations: Array, count: int) -> Array:
        """The merged cloud of a tripod scanner that stood at these places."""
        level = np.tile(np.eye(4), (len(stations), 1, 1))
        level[:, :3, 3] = stations
        return np.concatenate([self.scan(T, count // len(stations)) + T[:3, 3] for T in level])


def true_edges(panels: Sequence[Panel]) -> Array:
    """(n, 2, 3): the panels' sides, each once."""
    corner, across, up = frames_of(panels).transpose(1, 0, 2)
    starts = np.concatenate([corner, corner + up, corner, corner + across])
    sides = np.stack([starts, starts + np.concatenate([across, across, up, up])], axis=1)
    return sides[np.unique(sides.round(6) + 0.0, axis=0, return_index=True)[1]]


def with_holes(points: Array, share: float, radius: float, rng: np.random.Generator) -> Array:
    """The cloud with this share lost to round holes, such as dark or shiny things leave."""
    left = points
    while len(left) > (1 - share) * len(points):
        left = left[((left - rng.choice(left)) ** 2).sum(axis=1) > radius**2]
    return left
