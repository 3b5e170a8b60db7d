"""Tiles are squares of the map's x-y plane, of any height."""

from collections.abc import Iterator

import numpy as np

from .._base import Array

TILE_SIZE = 150.0


def split_into_tiles(places: Array, tile_size: float) -> Iterator[tuple[str, Array]]:
    """Each tile's name and the rows of `places` in it. The origin is in the middle of tile 0_0."""
    cells = np.floor(places[:, :2] / tile_size + 0.5).astype(np.int64)
    order = np.lexsort(cells.T[::-1])
    changes = np.flatnonzero((np.diff(cells[order], axis=0) != 0).any(axis=1)) + 1
    for rows in np.split(order, changes):
        if len(rows):
            yield f"{cells[rows[0], 0]}_{cells[rows[0], 1]}", rows
