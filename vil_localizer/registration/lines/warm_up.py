"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from .pairing import pair_lines
from .search import likely_corrections
from .window import LineFrame


def load_kernels() -> None:
    frame = LineFrame(np.eye(4), np.eye(2)[None], np.array([[[1.0, 0, 1], [0, 1, 1]]]), np.ones(1))
    bounds = np.array([[-1.0, -1], [1, 1]])
    pair_lines(frame.segments, frame.ends, frame.sigmas, np.eye(4), bounds, 500.0, 2.0)
    likely_corrections([frame], np.full(3, 0.01), 0.01, 1)
