"""Exact nearest descriptors among a few thousand candidates."""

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


def nearest_rows(queries: Array, descriptors: Array) -> tuple[Array, Array]:
    """Each query's few nearest descriptors, nearest first, and their squared distances."""
    queries, descriptors = (
        queries.astype(np.float32, copy=False),
        descriptors.astype(np.float32, copy=False),
    )
    halves = 0.5 * np.einsum("ij,ij->i", descriptors, descriptors)
    rows, scores = _largest_in_rows(queries @ descriptors.T, halves)
    return rows, np.einsum("ij,ij->i", queries, queries)[:, None] - 2 * scores


def clear_matches(
    queries: Array, descriptors: Array, positions: Array, resolutions: Array
) -> tuple[Array, Array, Array]:
    """Rows of queries and of descriptors that match, with their squared distances.

    A match must be clearly nearer than the next place. Descriptors of one place are no rivals: a
    corner has several, from other views and pyramid levels.
    """
    rows, distances2 = nearest_rows(queries, descriptors)
    apart = np.linalg.norm(positions[rows] - positions[rows[:, :1]], axis=2)
    elsewhere = apart > _SAME_PLACE_PIXELS * resolutions[rows[:, :1]]
    elsewhere[:, -1] = True
    rival2 = distances2[np.arange(len(rows)), elsewhere.argmax(axis=1)]
    clear = (distances2[:, 0] < _MAX_DISTANCE2) & (distances2[:, 0] < _RATIO2 * rival2)
    return np.flatnonzero(clear), rows[clear, 0], distances2[clear, 0]
