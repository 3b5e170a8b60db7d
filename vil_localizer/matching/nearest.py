"""Nearest descriptors among a few thousand candidates."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._jit import ReadOnly, light_kernel
from ..maps import Codebook, distance_factors

_MAX_DISTANCE2 = 280**2
_RATIO2 = 0.88**2
_NEIGHBOURS, _SHORTLIST = 6, 8
_SAME_PLACE_PIXELS = 4.0
_LANES, _BLOCK = 64, 256  # a block's products stay in the processor's cache


@light_kernel
def keep_lowest(costs: Array, items: Array, cost: np.float32, item: int | np.int64) -> None:
    """Insert into a sorted list of fixed length, whose last cost must be higher."""
    k = len(costs) - 1
    while k > 0 and costs[k - 1] > cost:
        costs[k], items[k] = costs[k - 1], items[k - 1]
        k -= 1
    costs[k], items[k] = cost, item


@light_kernel
def _keep_lowest_of_rows(table: Array, costs: Array, columns: Array) -> None:
    for i in range(len(table)):
        best, chosen, limit = costs[i], columns[i], costs[i, -1]
        for j in range(table.shape[1]):
            if table[i, j] < limit:
                keep_lowest(best, chosen, table[i, j], j)
                limit = best[-1]


def lowest_in_rows(table: Array, count: int) -> tuple[Array, Array]:
    """Each row's cheapest columns in order, and their costs; infinite where none is."""
    costs = np.full((len(table), count), np.inf, np.float32)
    columns = np.zeros(costs.shape, np.int64)
    _keep_lowest_of_rows(np.ascontiguousarray(table, np.float32), costs, columns)
    return columns, costs


def nearest_rows(
    queries: Array, descriptors: Array, count: int = _NEIGHBOURS
) -> tuple[Array, Array]:
    """Each query's few nearest descriptors, nearest first, and their squared distances."""
    left, right = distance_factors(queries, descriptors)
    return lowest_in_rows(left @ right.T, count)


@light_kernel
def _fill_distances2(queries: Array, descriptors: ReadOnly, rows: Array, distances2: Array) -> None:
    for q in range(len(rows)):
        for k in range(rows.shape[1]):
            if distances2[q, k] < np.inf:
                row, total = rows[q, k], np.float32(0)
                for axis in range(descriptors.shape[1]):
                    offset = queries[q, axis] - np.float32(descriptors[row, axis])
                    total += offset * offset
                distances2[q, k] = total


def exact_distances2(queries: Array, descriptors: Array, rows: Array, rough: Array) -> Array:
    """From each query to its own rows of byte descriptors, where the rough distance is finite."""
    distances2, queries = rough.copy(), np.ascontiguousarray(queries, np.float32)
    descriptors = np.ascontiguousarray(descriptors, np.uint8)
    _fill_distances2(queries, descriptors, rows.astype(np.int64), distances2)
    return distances2


@light_kernel
def _keep_lowest_of_lanes(block: Array, first: int, costs: Array, rows: Array) -> None:
    for j in range(len(block)):
        lane, row = j % len(costs), np.int32(first + j)
        for q in range(block.shape[1]):
            cost, least, holder = block[j, q], costs[lane, q], rows[lane, q]
            costs[lane, q] = cost if cost < least else least
            rows[lane, q] = row if cost < least else holder


def _shortlists(queries: Array, descriptors: Array) -> tuple[Array, Array]:
    """Each query's nearest descriptor, and nearly all of the next few.

    Descriptors are dealt into lanes and each lane offers its nearest, which vectorizes.
    """
    left, right = distance_factors(queries, descriptors)
    costs = np.full((_LANES, len(queries)), np.inf, np.float32)
    rows = np.zeros(costs.shape, np.int32)
    for first in range(0, len(right), _BLOCK):
        _keep_lowest_of_lanes(right[first : first + _BLOCK] @ left.T, first, costs, rows)
    lanes, distances2 = lowest_in_rows(costs.T, _SHORTLIST)
    return rows[lanes, np.arange(len(queries))[:, None]], distances2


def _are_nearest(queries: Array, asked: Array, descriptors: Array) -> Array:
    """Whether each of the asked queries is the nearest of all to its own descriptor."""
    costs = descriptors.astype(np.float32) @ queries.T
    np.subtract(0.5 * np.einsum("ij,ij->i", queries, queries), costs, out=costs)
    return costs[np.arange(len(asked)), asked] <= costs.min(axis=1)


class Pairing(NamedTuple):
    """Each query's nearest descriptor."""

    rows: Array
    distances2: Array
    is_clear: Array  # clearly nearer than the next place
    is_mutual: Array  # not clear, but no other query is nearer to that descriptor


def pair_up(
    queries: Array,
    descriptors: Array,
    positions: Array,
    resolutions: Array,
    codebook: Codebook | None = None,
) -> Pairing:
    """Descriptors of one place are no rivals: a corner has several, from other views and levels.

    With a codebook, byte descriptors are shortlisted along its axes, which are far fewer.
    """
    if codebook is None:
        rows, distances2 = _shortlists(queries, descriptors)
    else:
        rows, rough = _shortlists(codebook.project(queries), codebook.project(descriptors))
        distances2 = exact_distances2(queries, descriptors, rows, rough)
    least = np.full(len(descriptors), np.inf, np.float32)
    np.minimum.at(least, rows.ravel(), distances2.ravel())
    order, distances2 = lowest_in_rows(distances2, _NEIGHBOURS)
    rows = np.take_along_axis(rows, order, 1)
    found, nearest2 = rows[:, 0], distances2[:, 0]
    offsets = positions.take(rows, axis=0) - positions.take(rows[:, :1], axis=0)
    reach = _SAME_PLACE_PIXELS * resolutions[rows[:, :1]]
    elsewhere = np.square(offsets) @ np.ones(3) > reach**2
    elsewhere[:, -1] = True
    rival2 = distances2[np.arange(len(rows)), elsewhere.argmax(axis=1)]
    is_clear = (nearest2 < _MAX_DISTANCE2) & (nearest2 < _RATIO2 * rival2)
    is_mutual = ~is_clear & (nearest2 <= least[found])  # the shortlists rule out most
    asked = np.flatnonzero(is_mutual)
    is_mutual[asked] = _are_nearest(queries, asked, descriptors[found[asked]])
    return Pairing(found, nearest2, is_clear, is_mutual)
