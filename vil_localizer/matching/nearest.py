"""Exact nearest descriptors among a few thousand candidates."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._types import Array

_MAX_DISTANCE2 = 280**2
_RATIO2 = 0.88**2
_NEIGHBOURS = 6
_SAME_PLACE_PIXELS = 4.0


@kernel
def _largest_in_rows(products: Array, halves: Array) -> tuple[Array, Array]:
    """For each row, the columns with the largest product less half, best first."""
    best = np.full((len(products), _NEIGHBOURS), -np.inf, np.float32)
    columns = np.zeros((len(products), _NEIGHBOURS), np.int64)
    for i in range(len(products)):
        floor = best[i, _NEIGHBOURS - 1]
        for j in range(products.shape[1]):
            score = products[i, j] - halves[j]
            if score > floor:
                k = _NEIGHBOURS - 1
                while k > 0 and best[i, k - 1] < score:
                    best[i, k], columns[i, k] = best[i, k - 1], columns[i, k - 1]
                    k -= 1
                best[i, k], columns[i, k] = score, j
                floor = best[i, _NEIGHBOURS - 1]
    return columns, best


def _nearest(products: Array, queries: Array, descriptors: Array) -> tuple[Array, Array]:
    rows, scores = _largest_in_rows(products, _half_squares(descriptors))
    return rows, 2 * (_half_squares(queries)[:, None] - scores)


def _half_squares(rows: Array) -> Array:
    return 0.5 * np.einsum("ij,ij->i", rows, rows)


def nearest_rows(queries: Array, descriptors: Array) -> tuple[Array, Array]:
    """Each query's few nearest descriptors, nearest first, and their squared distances."""
    queries, descriptors = (
        queries.astype(np.float32, copy=False),
        descriptors.astype(np.float32, copy=False),
    )
    return _nearest(queries @ descriptors.T, queries, descriptors)


class Pairing(NamedTuple):
    """Each query's nearest descriptor."""

    rows: Array
    distances2: Array
    is_clear: Array  # clearly nearer than the next place
    is_mutual: Array  # no other query is nearer to that descriptor


def pair_up(queries: Array, descriptors: Array, positions: Array, resolutions: Array) -> Pairing:
    """Descriptors of one place are no rivals: a corner has several, from other views and levels."""
    products = queries @ descriptors.T
    rows, distances2 = _nearest(products, queries, descriptors)
    apart = np.linalg.norm(positions[rows] - positions[rows[:, :1]], axis=2)
    elsewhere = apart > _SAME_PLACE_PIXELS * resolutions[rows[:, :1]]
    elsewhere[:, -1] = True
    asked, found = np.arange(len(rows)), rows[:, 0]
    rival2 = distances2[asked, elsewhere.argmax(axis=1)]
    is_clear = (distances2[:, 0] < _MAX_DISTANCE2) & (distances2[:, 0] < _RATIO2 * rival2)
    products -= _half_squares(queries)[:, None]
    is_mutual = products[asked, found] >= products.max(axis=0)[found]
    return Pairing(found, distances2[:, 0], is_clear, is_mutual)
