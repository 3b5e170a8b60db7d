"""A tile's inverted index: its descriptors' codes, listed cell by cell."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .vocabulary import Codebook, Vocabulary, train_codebook, train_vocabulary

INDEX_ARRAYS = "cell_starts", "cell_rows", "cell_codes"
_TRAINING_DESCRIPTORS = 10_000
_CODE_BYTES = 16  # beside whole descriptors; compression chooses its own
_SPOT_CHECKS = 32


def training_sample(rows: Array) -> Array:
    return rows[:: len(rows) // _TRAINING_DESCRIPTORS + 1]


def vocabulary_for(descriptors: Array, tile_sizes: list[int]) -> Vocabulary:
    samples = training_sample(descriptors)
    codebook = train_codebook(samples, _CODE_BYTES)
    return train_vocabulary(codebook, codebook.project(samples), tile_sizes)


@dataclass(frozen=True, eq=False)
class InvertedIndex:
    vocabulary: Vocabulary
    starts: Array  # where each cell's entries begin, and the end
    rows: Array  # each entry's descriptor
    codes: Array

    @classmethod
    def of_codes(cls, codes: Array, vocabulary: Vocabulary) -> "InvertedIndex":
        cells = vocabulary.cells_of(codes)
        rows = np.argsort(cells, kind="stable").astype(np.int32)
        sizes = np.bincount(cells, minlength=len(vocabulary.words) ** 2)
        return cls(vocabulary, np.append(0, sizes.cumsum()).astype(np.int32), rows, codes[rows])

    @classmethod
    def of(cls, descriptors: Array, vocabulary: Vocabulary | None = None) -> "InvertedIndex":
        """With no vocabulary, it trains one of its own."""
        vocabulary = vocabulary or vocabulary_for(descriptors, [len(descriptors)])
        return cls.of_codes(vocabulary.encode(descriptors), vocabulary)

    @classmethod
    def of_older_codes(cls, codes: Array, codebook: Codebook) -> "InvertedIndex":
        """For a compressed tile of format 1 or 2, which has no words."""
        samples = codebook.projections_of(training_sample(codes))
        return cls.of_codes(codes, train_vocabulary(codebook, samples, [len(codes)]))

    @property
    def arrays(self) -> dict[str, Array]:
        return dict(zip(INDEX_ARRAYS, (self.starts, self.rows, self.codes), strict=True))

    def entries(self) -> Array:
        """Each descriptor's entry."""
        entries = np.zeros(len(self.rows), np.int32)
        entries[self.rows] = np.arange(len(self.rows), dtype=np.int32)
        return entries

    def fits(self, count: int) -> bool:
        """Whether it lists this many descriptors, in the cells of its vocabulary."""
        subspaces, codes = self.vocabulary.centres.shape[:2]
        shapes = [(len(self.vocabulary.words) ** 2 + 1,), (count,), (count, subspaces)]
        arrays = self.arrays.values()
        if (
            [array.shape for array in arrays] != shapes
            or [array.dtype for array in arrays] != [np.int32, np.int32, np.uint8]
            or (self.starts[0], self.starts[-1]) != (0, count)
            or (self.starts[1:] < self.starts[:-1]).any()
        ):
            return False
        if count == 0:
            return True
        if self.rows.min() < 0 or self.rows.max() >= count or int(self.codes.max()) >= codes:
            return False
        spots = self._spots()
        listed = self.starts.searchsorted(spots, "right") - 1
        return _mostly(self.vocabulary.cells_of(self.codes[spots]) == listed)

    def is_of(self, descriptors: Array) -> bool:
        """Whether it was made from these. It must fit them."""
        spots = self._spots()
        return _mostly(self.vocabulary.encode(descriptors[self.rows[spots]]) == self.codes[spots])

    def _spots(self) -> Array:
        return np.arange(0, len(self.rows), len(self.rows) // _SPOT_CHECKS + 1, dtype=np.int32)


def _mostly(agreements: Array) -> bool:
    """Another machine's rounding may break a tie the other way."""
    return 4 * int(agreements.sum()) >= 3 * agreements.size
