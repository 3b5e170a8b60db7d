"""Helpers for arrays that are used as tables."""

from dataclasses import field
from typing import Any

import numpy as np

from .types import Array


def empty_rows(*row_shape: int, dtype: type = np.float64) -> Any:
    """A dataclass field whose default has no rows."""
    return field(default_factory=lambda: np.empty((0, *row_shape), dtype))


def rows_in(keys: Array, wanted: Array) -> Array:
    """For each wanted value, a row of `keys` that holds it, or -1. Quicker than `np.isin`."""
    if len(keys) == 0:
        return np.full(len(wanted), -1)
    order = keys.argsort(kind="stable")
    rows = order.take(keys.take(order).searchsorted(wanted), mode="clip")
    rows[keys.take(rows) != wanted] = -1
    return rows


def block_diagonal(blocks: list[Array]) -> Array:
    """Of square blocks. SciPy's is slow to import."""
    matrix, start = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix
