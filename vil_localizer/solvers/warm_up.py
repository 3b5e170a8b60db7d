"""Compiles or loads the solvers' kernels, so that the first real query is not the slow one."""

import numpy as np

from .._base import Array
from .consensus import solve_robust_pose
from .optimal import solve_optimal_pose

_K = np.array([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])


def _matches(count: int) -> tuple[Array, Array]:
    steps = np.arange(count)[:, None] ** 2 * np.sqrt([2, 3, 5]) % 1  # scattered
    places = [-1, -1, 3] + steps * [2, 2, 3]
    return (places @ _K.T)[:, :2] / places[:, 2:], places


def load_robust_kernels() -> None:
    solve_robust_pose(_K, *_matches(20), gravity=[0, 0, -1])


def load_kernels(with_lines: bool) -> None:
    for count in (20, 5):
        solve_optimal_pose(_K, *_matches(count), point_scales=np.ones(count))
    if with_lines:
        lines = (each.reshape(20, 2, -1) for each in _matches(40))
        solve_optimal_pose(_K, None, None, *lines, line_covariances=np.zeros((20, 3, 3)))
    load_robust_kernels()
