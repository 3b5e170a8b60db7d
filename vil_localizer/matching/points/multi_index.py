"""Searches the stored inverted multi-index on its codes (Lynen et al. 2020, section 8.1.1)."""

from functools import cached_property

import numpy as np

from ..._base import Array
from ..._jit import ReadOnly, light_kernel
from ...maps import InvertedIndex, Vocabulary, halves
from ..nearest import keep_lowest, nearest_rows

_WORDS, _CELLS = 12, 48  # the nearest to a query, of each half and of their pairs
_VISITED = 1200  # entries of a tile, by one query
_CODES = 256


@light_kernel
def _scan(
    queries: Array,
    cells: Array,
    centres: Array,
    starts: ReadOnly,
    codes: ReadOnly,
    most: int,
    table: Array,
    costs: Array,
    entries: Array,
) -> None:
    """A code's squared distance is a sum from a table of the query's distances to all centres."""
    subspaces, size, count = centres.shape
    for q in range(len(queries)):
        for m in range(subspaces):
            for k in range(count):
                table[m, k] = 0
            for axis in range(size):
                value = queries[q, m * size + axis]
                for k in range(count):
                    offset = value - centres[m, axis, k]
                    table[m, k] += offset * offset
        best, chosen, left, limit = costs[q], entries[q], most, costs[q, -1]
        for cell in cells[q]:
            end = min(starts[cell + 1], starts[cell] + left)
            left -= end - starts[cell]
            # Unsigned indices need no test for being negative.
            for entry in range(np.uint64(starts[cell]), np.uint64(end)):
                total = np.float32(0)
                for m in range(subspaces // 4):
                    a, b = np.uint64(4 * m), np.uint64(4 * m + 1)
                    c, d = np.uint64(4 * m + 2), np.uint64(4 * m + 3)
                    total += (table[a, codes[entry, a]] + table[b, codes[entry, b]]) + (
                        table[c, codes[entry, c]] + table[d, codes[entry, d]]
                    )
                for m in range(subspaces // 4 * 4, subspaces):
                    total += table[np.uint64(m), codes[entry, np.uint64(m)]]
                if total < limit:
                    keep_lowest(best, chosen, total, np.int64(entry))
                    limit = best[-1]


class Probe:
    """Queries in one vocabulary. They are quantized once, for all the tiles that share it."""

    def __init__(self, vocabulary: Vocabulary, projected: Array) -> None:
        self._vocabulary, self.projected = vocabulary, np.array(projected, np.float32, order="C")

    @cached_property
    def _cells(self) -> Array:
        """For each query, the pairs of words of the least sums of distances, the least first."""
        words = self._vocabulary.words
        count = min(_WORDS, len(words))
        (first, first2), (second, second2) = (
            nearest_rows(x, own, count)
            for x, own in zip(halves(self.projected), halves(words), strict=True)
        )
        # A pair of the i-th and the j-th nearest word has i j - 1 pairs before it.
        ranks = np.outer(*[np.arange(1, count + 1)] * 2)
        i, j = np.nonzero(ranks <= _CELLS)
        order = np.argsort(first2.take(i, axis=1) + second2.take(j, axis=1), axis=1)[:, :_CELLS]
        return np.take_along_axis(first, i[order], 1) * len(words) + np.take_along_axis(
            second, j[order], 1
        )

    def search(self, index: InvertedIndex, count: int) -> tuple[Array, Array]:
        """Rows of descriptors, nearest first, and squared distances; infinite where none is."""
        costs = np.full((len(self.projected), count), np.inf, np.float32)
        entries = np.zeros(costs.shape, np.int64)
        centres = self._vocabulary.centres.transpose(0, 2, 1).copy()
        lists = (
            np.ascontiguousarray(index.starts, np.int32),
            np.ascontiguousarray(index.codes, np.uint8),
        )
        table = np.empty((len(centres), _CODES), np.float32)
        _scan(self.projected, self._cells, centres, *lists, _VISITED, table, costs, entries)
        return index.rows[entries], costs
