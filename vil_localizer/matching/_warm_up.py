"""Compiles or loads the map server's kernels, so that the first real query is not the slow one."""

import numpy as np

from ..geometry._segments import parts_in_view
from ._nearest import nearest_rows
from ._occlusion import Surfels, unhidden_parts


def warm_up() -> None:
    nearest_rows(np.eye(2), np.eye(2))
    bounds, ahead = np.array([[-1.0, -1], [1, 1]]), np.array([[0, 0, 2.0], [0.1, 0, 2]])
    parts = parts_in_view(ahead[None], np.eye(4), bounds)[1]
    unhidden_parts(parts, [Surfels(ahead, ahead / 2, 0.1)], np.eye(4), bounds)
