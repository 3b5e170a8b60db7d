"""The quantizers that all tiles of a map share (Lynen et al. 2020, sections 7.3 and 8.1.1)."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import Array

CODEBOOK = "codebook"
VOCABULARY = "vocabulary"
_DIMENSIONS, _LEAST_DIMENSIONS_A_BYTE = 48, 3
_CODES = 256
_DESCRIPTORS_A_CELL = 30
_MOST_WORDS = 512
_KMEANS_ROUNDS = 8
_CHUNK, _CACHED_ROWS = 8192, 512


@dataclass(frozen=True, eq=False)
class Codebook:
    """A descriptor is mean + axesᵀ times one centre from each subspace, end to end."""

    mean: Array
    axes: Array  # (dimensions, descriptor size), orthonormal rows
    centres: Array  # (subspaces, codes, dimensions / subspaces)

    def project(self, descriptors: Array) -> Array:
        return descriptors.astype(np.float32, copy=False) @ self.axes.T - self.axes @ self.mean

    def restore(self, projected: Array) -> Array:
        return np.clip(projected @ self.axes + self.mean + 0.5, 0, 255).astype(np.uint8)

    def projections_of(self, codes: Array) -> Array:
        subspaces, count, size = self.centres.shape
        parts = self.centres.reshape(-1, size).take(codes + count * np.arange(subspaces), axis=0)
        return parts.reshape(len(codes), subspaces * size)

    def encode(self, descriptors: Array) -> Array:
        def codes_of(chunk: Array) -> Array:
            parts = np.split(self.project(chunk), len(self.centres), axis=1)
            return np.column_stack(list(map(_nearest_centres, parts, self.centres)))

        return np.concatenate([codes_of(chunk).astype(np.uint8) for chunk in _chunks(descriptors)])

    def decode(self, codes: Array) -> Array:
        return np.concatenate([self.restore(self.projections_of(x)) for x in _chunks(codes)])


@dataclass(frozen=True, eq=False)
class Vocabulary(Codebook):
    """A cell of the inverted multi-index is a pair of words, one for each half of a projection."""

    words: Array  # (words, dimensions): each row holds a word of each half

    @property
    def is_consistent(self) -> bool:
        arrays = self.mean, self.axes, self.centres, self.words
        return (
            [array.ndim for array in arrays] == [1, 2, 3, 2]
            and all(x.dtype == np.float32 and x.size and np.isfinite(x).all() for x in arrays)
            and self.axes.shape == (self.words.shape[1], len(self.mean))
            and self.centres[:, 0].size == len(self.axes)
        )

    def cells_of(self, codes: Array) -> Array:
        def cells(chunk: Array) -> Array:
            projected = self.projections_of(chunk)
            first, second = map(_nearest_centres, halves(projected), halves(self.words))
            return first * len(self.words) + second

        return np.concatenate([cells(chunk) for chunk in _chunks(codes)])


def halves(vectors: Array) -> list[Array]:
    return np.split(vectors, [vectors.shape[1] // 2], axis=1)


def _chunks(rows: Array, size: int = _CHUNK) -> list[Array]:
    return [rows[k : k + size] for k in range(0, max(len(rows), 1), size)]


def distance_factors(queries: Array, descriptors: Array) -> tuple[Array, Array]:
    """Both with two more columns, so that the product of two rows is their squared distance."""

    def extended(rows: Array, factor: float, square: int) -> Array:
        out = np.ones((len(rows), rows.shape[1] + 2), np.float32)
        out[:, :-2] = rows
        out[:, square] = np.einsum("ij,ij->i", out[:, :-2], out[:, :-2])
        if factor != 1:
            out[:, :-2] *= factor
        return out

    return extended(queries, -2, -1), extended(descriptors, 1, -2)


def _nearest_centres(vectors: Array, centres: Array) -> Array:
    left, right = distance_factors(vectors, centres)
    return np.concatenate([(x @ right.T).argmin(axis=1) for x in _chunks(left, _CACHED_ROWS)])


def _kmeans(vectors: Array, count: int) -> Array:
    centres = vectors[np.random.default_rng(0).permutation(len(vectors))[:count]]
    for _ in range(_KMEANS_ROUNDS):
        nearest = _nearest_centres(vectors, centres)
        sizes = np.bincount(nearest, minlength=len(centres))
        sums = np.column_stack([np.bincount(nearest, axis, len(centres)) for axis in vectors.T])
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres


def balanced_order(variances: Array, subspaces: int) -> Array:
    """Deals out the axes so that subspaces, and halves, have about one product of variances."""
    groups: list[list[int]] = [[] for _ in range(subspaces)]
    logs = np.log(variances / variances.min())
    for axis in range(len(variances)):
        open_groups = [group for group in groups if len(group) < len(variances) // subspaces]
        min(open_groups, key=lambda group: (logs[group].sum(), len(group))).append(axis)
    return np.concatenate(groups[::2] + groups[1::2])


def train_codebook(samples: Array, code_bytes: int) -> Codebook:
    samples = samples.astype(np.float32)
    mean, wanted = samples.mean(axis=0), max(_DIMENSIONS // code_bytes, _LEAST_DIMENSIONS_A_BYTE)
    dimensions = min(wanted, len(mean) // code_bytes) * code_bytes
    centred = samples - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / len(samples))
    order = balanced_order(np.maximum(variances[::-1][:dimensions], 1e-3), code_bytes)
    axes = np.ascontiguousarray(axes.T[::-1][order])
    parts = np.split(centred @ axes.T, code_bytes, axis=1)
    return Codebook(mean, axes, np.array([_kmeans(part, _CODES) for part in parts]))


def train_vocabulary(codebook: Codebook, projected: Array, tile_sizes: list[int]) -> Vocabulary:
    """With as many words as suit the tile that the usual descriptor is in."""
    usual = sum(size**2 for size in tile_sizes) / max(sum(tile_sizes), 1)
    count = min(math.isqrt(int(usual / _DESCRIPTORS_A_CELL)) + 1, _MOST_WORDS)
    words = np.hstack([_kmeans(half, count) for half in halves(projected)])
    return Vocabulary(codebook.mean, codebook.axes, codebook.centres, words)
