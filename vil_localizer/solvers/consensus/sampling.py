"""RANSAC with a fixed seed: the warm start with gravity, and the whole search without it."""

import math

import numpy as np

from ..._base import Array
from ..._jit import inline_kernel, kernel, light_kernel
from ..planes import plane_table
from ..problem import size_of
from .judge import Judge, improve, rough_support, support_to_beat
from .three import MAX_SOLUTIONS, solve_three
from .tims import Level
from .upright import solve_pair, solve_three_lines

MISS_CHANCE = 0.005
USABLE_SAMPLES = 0.7  # noise spoils some samples that are all inliers


@kernel
def draw_sorted(state: Array, size: int, sample: Array) -> None:
    """Fill `sample` with distinct numbers below `size`, in increasing order."""
    for k in range(len(sample)):
        state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        value, at = (
            np.int64(((state[0] >> np.uint64(32)) * np.uint64(size - k)) >> np.uint64(32)),
            0,
        )
        while at < k and sample[at] <= value:
            value, at = value + 1, at + 1
        for moved in range(k, at, -1):
            sample[moved] = sample[moved - 1]
        sample[at] = value


@kernel
def _samples_needed(judge: Judge, share_of_triples: float) -> float:
    """To have met a consensus as large as the best, or as the least acceptable one."""
    k, size = max(judge.min_support, judge.best_support[0]), size_of(judge.problem)
    good = k * (k - 1) / (size * (size - 1))
    good *= 1.0 - share_of_triples + share_of_triples * (k - 2) / (size - 2)
    return math.log(MISS_CHANCE) / math.log1p(-USABLE_SAMPLES * good)


@light_kernel
def _may_win(judge: Judge, pose: Array, best_rough: int) -> bool:
    return rough_support(judge, pose) >= max(support_to_beat(judge), 0.8 * best_rough)


@inline_kernel
def _polish(judge: Judge, pose: Array, best_rough: int) -> int:
    """Returns the highest rough support so far."""
    rough = rough_support(judge, pose)
    improve(judge, pose)
    return max(rough, best_rough) if judge.best_support[0] > 0.5 * rough else best_rough


@inline_kernel
def sample_upright(judge: Judge, level: Level, budget: int) -> bool:
    """2-entity RANSAC. True if it became confident within its budget, which proves nothing."""
    size, n = size_of(judge.problem), level.point_count
    state, pose, best_rough = np.ones(1, np.uint64), np.empty((3, 4)), 0
    pair, triple = np.empty(2, np.int64), np.empty(3, np.int64)
    needed, support = 0.0, -1
    for iteration in range(budget):
        if support != judge.best_support[0]:
            needed, support = _samples_needed(judge, (1 - n / size) ** 2), judge.best_support[0]
        if iteration >= needed:
            return True
        draw_sorted(state, size, pair)
        only_lines = pair[0] >= n
        if only_lines and size - n < 3:
            continue
        if only_lines:
            draw_sorted(state, size - n, triple)
        for side in (1.0, -1.0):
            if only_lines:
                i, j, k = (
                    triple[iteration % 3],
                    triple[iteration % 3 - 1],
                    triple[iteration % 3 - 2],
                )
                solved = solve_three_lines(level, n + i, n + j, n + k, side, pose)
            else:
                solved = solve_pair(level, pair[0], pair[1], side, pose)
            if solved and _may_win(judge, pose, best_rough):
                best_rough = _polish(judge, pose, best_rough)
    return False


@inline_kernel
def sample_freely(judge: Judge, budget: int) -> None:
    """RANSAC on any three points and lines."""
    size, planes = size_of(judge.problem), plane_table(judge.problem)
    state, triple, best_rough = np.ones(1, np.uint64), np.empty(3, np.int64), 0
    poses = np.empty((MAX_SOLUTIONS, 3, 4))
    for iteration in range(budget):
        if iteration >= _samples_needed(judge, 1.0):
            return
        draw_sorted(state, size, triple)
        for k in range(solve_three(planes, triple, judge.problem.points.shape[1], poses)):
            if _may_win(judge, poses[k], best_rough):
                best_rough = _polish(judge, poses[k], best_rough)
