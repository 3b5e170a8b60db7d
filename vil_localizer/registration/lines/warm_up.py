"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from ...geometry import generalized_eigh
from .pairing import pair_lines
from .search import Ballot

_SEGMENTS, _ENDS = np.eye(2)[None], np.array([[[1.0, 0, 1], [0, 1, 1]]])


def load_kernels() -> None:
    pair_lines(_SEGMENTS, _ENDS, np.ones(1), 0.0, np.eye(4), np.array([[-1.0, -1], [1, 1]]), 500.0)
    generalized_eigh(np.eye(2), np.eye(2))


def load_search_kernels() -> None:
    load_kernels()
    next(Ballot(_SEGMENTS, np.eye(3), 1.0).search(_ENDS, np.zeros((2, 3)), np.zeros(1)))
