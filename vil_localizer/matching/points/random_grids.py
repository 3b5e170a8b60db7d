"""Random grids, an index that needs no training (Lynen et al. 2020, section 8.1.2)."""

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...maps import training_sample
from ..nearest import keep_lowest

_GRIDS, _GRID_AXES, _CELL_CAP = 12, 8, 100
_VECTORS_A_CELL = 60


@kernel
def _nearest_in_cells(
    queries: Array, vectors: Array, members: Array, starts: Array, ends: Array, count: int
) -> tuple[Array, Array]:
    rows = np.zeros((len(queries), count), np.int64)
    distances2 = np.full(rows.shape, np.inf, np.float32)
    visitor = np.full(len(vectors), -1, np.int32)
    for q in range(len(queries)):
        for grid in range(len(members)):
            for row in members[
                grid, starts[grid, q] : min(ends[grid, q], starts[grid, q] + _CELL_CAP)
            ]:
                if visitor[row] == q:
                    continue
                visitor[row], total = q, np.float32(0)
                for axis in range(queries.shape[1]):
                    total += (queries[q, axis] - vectors[row, axis]) ** 2
                if total < distances2[q, -1]:
                    keep_lowest(distances2[q], rows[q], total, np.int64(row))
    return rows, distances2


class RandomGrids:
    """Randomly turned and shifted grids; a query reads a capped share of its cell in each."""

    def __init__(self, vectors: Array) -> None:
        rng, size = np.random.default_rng(0), vectors.shape[1]
        turns = [np.linalg.qr(rng.normal(size=(size, _GRID_AXES)))[0] for _ in range(_GRIDS)]
        self._vectors, self._turns = vectors, np.array(turns, np.float32)
        axes = self._turns.shape[2]
        # A Gaussian fills about 3.5 σ / width cells along each axis.
        spread = max(float(np.std(training_sample(vectors) @ self._turns[0])), 1.0)
        self._width = 3.5 * spread * (_VECTORS_A_CELL / len(vectors)) ** (1 / axes)
        self._shifts = rng.uniform(size=(_GRIDS, axes))
        self._hashes = rng.integers(1, 1 << 40, axes)

        shuffled = rng.permutation(len(vectors))  # so that the cap keeps a random share of a cell
        keys = [grid[shuffled] for grid in self._cells(vectors)]
        self._members = np.array([shuffled[np.argsort(x, kind="stable")] for x in keys], np.int32)
        self._keys = np.sort(keys)
        self.nbytes = vectors.nbytes + self._members.nbytes + self._keys.nbytes

    def _cells(self, points: Array) -> list[Array]:
        return [
            np.floor(points @ turn / self._width + shift).astype(np.int64) @ self._hashes
            for turn, shift in zip(self._turns, self._shifts, strict=True)
        ]

    def search(self, queries: Array, count: int) -> tuple[Array, Array]:
        """Rows, nearest first, and squared distances; infinite where none is."""
        pairs = list(zip(self._keys, self._cells(queries), strict=True))
        starts, ends = (
            np.array([grid.searchsorted(own, side) for grid, own in pairs])
            for side in ("left", "right")
        )
        return _nearest_in_cells(queries, self._vectors, self._members, starts, ends, count)
