"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from ...geometry import generalized_eigh
from ...messages import MapLines
from ..hypotheses import Gaussian
from .adjustment import LineAdjustment
from .picture import Picture
from .search import Ballot

_PICTURE = Picture(np.eye(2)[None], np.array([[-1.0, -1], [1, 1]]), 500.0)
_ENDS = np.array([[[1.0, 0, 1], [0, 1, 1]]])


def load_kernels() -> None:
    lines, prior = MapLines(np.arange(1), _ENDS, np.eye(3)[None]), Gaussian(np.eye(4), np.eye(6))
    LineAdjustment(_PICTURE, lines, prior).minima([prior.pose], prior.covariance)
    generalized_eigh(np.eye(2), np.eye(2))


def load_search_kernels() -> None:
    load_kernels()
    next(Ballot(_PICTURE, np.eye(3), 1.0).search(_ENDS, np.zeros((2, 3)), np.zeros(1)))
