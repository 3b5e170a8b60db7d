"""Scenes made of textured rectangles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base import Array
from .textures import random_texture

# The room leaves at least this box free, which holds the flights in EuRoC's Vicon rooms.
_FREE_LOW, _FREE_HIGH = np.array([-3.0, -3.0, 0.8]), np.array([3.0, 4.0, 2.8])
_WALL_GAP = 1.3
_ROOM_TEXELS_ACROSS = 1000


@dataclass(frozen=True, eq=False)
class Panel:
    """The rectangle corner + a * across + b * up, for a and b from 0 to 1."""

    corner: Array
    across: Array
    up: Array
    texture: Array


def frames_of(panels: Sequence[Panel]) -> Array:
    """(n, 3, 3): each panel's corner and two sides."""
    return np.array([[panel.corner, panel.across, panel.up] for panel in panels])


@dataclass(frozen=True)
class Painter:
    rng: np.random.Generator
    texel_size: float
    detail: float = 1.0

    def panel(self, corner: Array, across: Array, up: Array) -> Panel:
        width, height = (
            max(int(np.linalg.norm(edge) / self.texel_size), 4) for edge in (across, up)
        )
        return Panel(corner, across, up, random_texture(self.rng, width, height, self.detail))

    def box(self, low: Array, high: Array, with_bottom: bool = False) -> list[Panel]:
        x, y, z = np.diag(high - low)
        faces = [(low, x, z), (low + y, x, z), (low, y, z), (low + x, y, z), (low + z, x, y)]
        return [self.panel(*face) for face in faces + [(low, x, y)] * with_bottom]


def room(seed: int, path: Array | None = None, detail: float = 1.0) -> list[Panel]:
    """A furnished room. It depends on the seed alone, unless `path` needs a larger one."""
    free_low, free_high = _FREE_LOW, _FREE_HIGH
    if path is not None and not ((path > free_low) & (path < free_high)).all():
        free_low = np.minimum(free_low, np.floor(path.min(axis=0)) - 0.2)
        free_high = np.maximum(free_high, np.ceil(path.max(axis=0)))
    low = free_low - [_WALL_GAP, _WALL_GAP, 0.8]
    high = free_high + np.array([_WALL_GAP, _WALL_GAP, 1.0])
    rng = np.random.default_rng(seed)
    painter = Painter(
        np.random.default_rng([seed, 1]), (high - low).max() / _ROOM_TEXELS_ACROSS, detail
    )
    panels, placed = painter.box(low, high, with_bottom=True), np.empty((0, 2, 3))
    for _ in range(150):
        size = rng.uniform([0.5, 0.5, 0.3], [1.2, 1.2, 0.7])
        corner = np.append(rng.uniform(low[:2], high[:2] - size[:2]), low[2])
        if ((corner + size < free_low) | (corner > free_high))[:2].any():
            size[2] = rng.uniform(1.0, 2.8)
        elif rng.uniform() < 0.88:
            continue
        apart = (corner > placed[:, 1] + 0.3) | (corner + size < placed[:, 0] - 0.3)
        if apart.any(axis=1).all():
            placed = np.concatenate([placed, [[corner, corner + size]]])
            panels += painter.box(corner, corner + size)
    return panels
