"""Helpers for arrays that are used as tables."""

from dataclasses import field
from typing import Any

import numpy as np

from ._types import Array


def empty_rows(*row_shape: int, dtype: type = np.float64) -> Any:
    """A dataclass field whose default has no rows."""
    return field(default_factory=lambda: np.empty((0, *row_shape), dtype))


def rows_in(keys: Array, wanted: Array) -> Array:
    """For each wanted value, a row of `keys` that holds it, or -1. Quicker than `np.isin`."""
    if len(keys) == 0:
        return np.full(len(wanted), -1)
    order = keys.argsort(kind="stable")
    rows = order[np.minimum(keys[order].searchsorted(wanted), len(keys) - 1)]
    return np.where(keys[rows] == wanted, rows, -1)
