"""A tile of landmarks as a search reads it: with its index, and unpacked only where asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._base import Array
from .index import InvertedIndex
from .points import Landmarks


class Column(Protocol):
    @property
    def nbytes(self) -> int: ...

    def __getitem__(self, rows: Array, /) -> Array: ...


@dataclass(frozen=True)
class PackedColumn:
    _unpack: Callable[[Array], Array]
    nbytes: int

    def __getitem__(self, rows: Array, /) -> Array:
        return self._unpack(rows)


@dataclass(frozen=True, eq=False)
class IndexedLandmarks:
    """The columns of `Landmarks`. A compressed tile's descriptors are their projections."""

    positions: Array
    covariances: Column
    descriptors: Column
    descriptor_landmarks: Array
    descriptor_views: Array
    descriptor_angles: Column
    sighting_landmarks: Array  # increasing
    sighting_keyframes: Array
    index: InvertedIndex

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def of(cls, landmarks: Landmarks, index: InvertedIndex | None = None) -> "IndexedLandmarks":
        """With no index, it makes one."""
        columns = {k: v for k, v in vars(landmarks.in_order()).items() if k != "visits"}
        return cls(**columns, index=index or InvertedIndex.of(landmarks.descriptors))

    @property
    def nbytes(self) -> int:
        columns = [column for key, column in vars(self).items() if key != "index"]
        return sum(column.nbytes for column in (*columns, *self.index.arrays.values()))
