"""Nearest-neighbour searches over a whole tile's descriptors (Lynen et al. 2020, section 8.1).

Each takes short float32 vectors, and gives rows of neighbours, nearest first, with -1 for none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import faiss
import numpy as np

from ..._jit import kernel
from ..._types import Array

_TRAINING_VECTORS = 10_000
_VISITED_VECTORS = 1200  # by one query of the multi-index
_GRIDS, _GRID_AXES, _CELL_CAP = 12, 8, 100
_VECTORS_A_CELL = 60


@dataclass(frozen=True)
class Search:
    _find: Callable[[Array, int], Array]
    nbytes: int  # that it keeps

    def __call__(self, queries: Array, count: int) -> Array:
        return self._find(queries, count)


def principal_axes(samples: Array, count: int) -> tuple[Array, Array, Array]:
    """The mean, the (count, size) axes of most variance, and those variances."""
    samples = samples.astype(np.float32)
    mean = samples.mean(axis=0)
    variances, axes = np.linalg.eigh((samples - mean).T @ (samples - mean) / len(samples))
    return mean, np.ascontiguousarray(axes.T[::-1][:count]), variances[::-1][:count]


def training_sample(vectors: Array) -> Array:
    return np.ascontiguousarray(vectors[:: len(vectors) // _TRAINING_VECTORS + 1])


def exact(vectors: Array) -> Search:
    return Search(lambda queries, count: faiss.knn(queries, vectors, count)[1], vectors.nbytes)


def multi_index(vectors: Array) -> Search:
    """Cells are pairs of words, from one vocabulary for each half of a vector."""
    size, bits = vectors.shape[1], min(max(round(math.log2(len(vectors) / 30) / 2), 2), 9)
    index = faiss.index_factory(size, f"IMI2x{bits},SQ8")
    words = faiss.downcast_index(index.quantizer).pq.cp
    words.niter, words.min_points_per_centroid = 6, 1
    index.by_residual = False
    index.train(training_sample(vectors))
    index.add(vectors)
    index = faiss.clone_index(index)  # without the spare room that its cells grew
    index.nprobe, index.max_codes = 48, _VISITED_VECTORS
    # A vector is a code and an int64 id. A cell is two C++ vectors, each with a block on the heap.
    nbytes = index.ntotal * (index.code_size + 8) + index.nlist * 2 * (24 + 16)
    return Search(lambda queries, count: index.search(queries, count)[1], nbytes)


@kernel
def _nearest_in_cells(
    queries: Array, vectors: Array, members: Array, starts: Array, ends: Array, count: int
) -> Array:
    rows, distances2 = np.full((len(queries), count), -1), np.empty(count, np.float32)
    visitor = np.full(len(vectors), -1, np.int32)
    for q in range(len(queries)):
        distances2[:] = np.inf
        for grid in range(len(members)):
            for row in members[
                grid, starts[grid, q] : min(ends[grid, q], starts[grid, q] + _CELL_CAP)
            ]:
                if visitor[row] == q:
                    continue
                visitor[row], total, k = q, np.float32(0), count
                for axis in range(queries.shape[1]):
                    total += (queries[q, axis] - vectors[row, axis]) ** 2
                while k > 0 and distances2[k - 1] > total:
                    k -= 1
                    if k + 1 < count:
                        distances2[k + 1], rows[q, k + 1] = distances2[k], rows[q, k]
                if k < count:
                    distances2[k], rows[q, k] = total, row
    return rows


def random_grids(vectors: Array) -> Search:
    """Randomly turned and shifted grids; a query reads a capped share of its cell in each."""
    rng, size = np.random.default_rng(0), vectors.shape[1]
    turns = np.array(
        [np.linalg.qr(rng.normal(size=(size, _GRID_AXES)))[0] for _ in range(_GRIDS)], np.float32
    )
    # A Gaussian fills about 3.5 σ / width cells along each axis.
    spread = float(np.std(training_sample(vectors) @ turns[0]))
    width = 3.5 * spread * (_VECTORS_A_CELL / len(vectors)) ** (1 / _GRID_AXES)
    shifts, hashes = rng.uniform(size=(_GRIDS, _GRID_AXES)), rng.integers(1, 1 << 40, _GRID_AXES)

    def cells(points: Array) -> list[Array]:
        return [
            np.floor(points @ turn / width + shift).astype(np.int64) @ hashes
            for turn, shift in zip(turns, shifts, strict=True)
        ]

    shuffled = rng.permutation(len(vectors))  # so that the cap keeps a random share of a cell
    keys = [grid[shuffled] for grid in cells(vectors)]
    members = np.array([shuffled[np.argsort(grid, kind="stable")] for grid in keys], np.int32)
    keys = [np.sort(grid) for grid in keys]

    def search(queries: Array, count: int) -> Array:
        pairs = list(zip(keys, cells(queries), strict=True))
        starts, ends = (
            np.array([grid.searchsorted(own, side) for grid, own in pairs])
            for side in ("left", "right")
        )
        return _nearest_in_cells(queries, vectors, members, starts, ends, count)

    return Search(search, sum(array.nbytes for array in (vectors, members, *keys)))


INDICES = {"exact": exact, "multi_index": multi_index, "random_grids": random_grids}
