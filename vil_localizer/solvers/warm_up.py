"""Compiles or loads the solvers' kernels, so that the first real query is not the slow one."""

import numpy as np

from ..geometry import generalized_eigh
from .consensus import solve_robust_pose
from .optimal import solve_optimal_pose


def load_kernels() -> None:
    rng, K = np.random.default_rng(0), np.array([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
    places = rng.uniform([-1, -1, 3], [1, 1, 6], (60, 3))
    pixels = (places @ K.T)[:, :2] / places[:, 2:]
    points = (pixels[:20], places[:20])
    lines = (pixels[20:].reshape(-1, 2, 2), places[20:].reshape(-1, 2, 3))
    solve_optimal_pose(K, *points, *lines)
    solve_optimal_pose(K, pixels[:5], places[:5])
    solve_robust_pose(K, *points)
    solve_robust_pose(K, *points, gravity=[0, 0, -1])
    generalized_eigh(np.eye(2), np.eye(2))
