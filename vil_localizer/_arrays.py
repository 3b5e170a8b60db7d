"""Array operations whose numpy forms are slow on a frame's few hundred rows."""

import numpy as np

from ._types import Array


def rows_in(keys: Array, wanted: Array) -> Array:
    """For each wanted value, a row of `keys` that holds it, or -1."""
    if len(keys) == 0:
        return np.full(len(wanted), -1)
    order = keys.argsort(kind="stable")
    rows = order[np.minimum(keys[order].searchsorted(wanted), len(keys) - 1)]
    return np.where(keys[rows] == wanted, rows, -1)
