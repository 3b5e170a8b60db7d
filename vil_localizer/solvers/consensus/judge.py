"""Judges candidate poses: polishes the promising ones, and keeps the one with most support."""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import inline_kernel, kernel, light_kernel
from ...geometry import copy_matrix
from ..problem import Problem, size_of, subproblem
from ..refine import Weights, gravity_chi2, refine
from ..reprojection import count_near, indices_below, squared_errors

SMALL_CONSENSUS = 8
_NEARBY = 2.5  # in loose radii


class Judge(NamedTuple):
    problem: Problem
    single_points: Array  # float32 copies of the problem's tables
    single_lines: Array
    keypoint_groups: Array  # correspondences with the same image feature share a number
    landmark_groups: Array
    weights: Weights
    max_error_px: float
    loose_px: float  # how far an inlier may be from a pose that is not yet polished
    min_support: int
    max_false_alarms: float
    best_pose: Array
    best_support: Array  # one element each, so that kernels can change them
    best_score: Array


@kernel
def _number_alike(table: Array, first_row: int, end_row: int, offset: int, groups: Array) -> None:
    """Give columns that are equal in these rows the number of the first, by open addressing."""
    slots = np.full(2 * table.shape[1] + 1, -1)
    for i in range(table.shape[1]):
        mixed = 0.0
        for k in range(first_row, end_row):
            mixed += table[k, i] * (1234567.891 + 76543.21 * k)
        slot, same = int(abs(mixed) % len(slots)) if abs(mixed) < np.inf else 0, False
        while slots[slot] >= 0:
            same = True
            for k in range(first_row, end_row):
                same = same and table[k, i] == table[k, slots[slot]]
            if same:
                break
            slot = (slot + 1) % len(slots)
        if not same:
            slots[slot] = i
        groups[offset + i] = offset + slots[slot]


@kernel
def alike_groups(problem: Problem) -> Array:
    """Rows of keypoint groups and landmark groups."""
    groups, offset = np.empty((2, size_of(problem)), np.int64), 0
    for table in (problem.points, problem.lines):
        split = 3 * len(table) // 5
        _number_alike(table, split, len(table), offset, groups[0])
        _number_alike(table, 0, split, offset, groups[1])
        offset += table.shape[1]
    return groups


@kernel
def _best_of_each_group(members: Array, errors: Array, groups: Array) -> Array:
    holder, kept, count = np.full(len(groups), -1), np.empty(len(members), np.int64), 0
    for i in members:
        if holder[groups[i]] < 0 or errors[i] < errors[holder[groups[i]]]:
            holder[groups[i]] = i
    for i in members:
        if holder[groups[i]] == i:
            kept[count], count = i, count + 1
    return kept[:count]


@kernel
def inliers_of(judge: Judge, errors: Array, radius_px: float) -> Array:
    """The correspondences within the radius, at most one for each keypoint and landmark."""
    near = _best_of_each_group(indices_below(errors, radius_px**2), errors, judge.keypoint_groups)
    return _best_of_each_group(near, errors, judge.landmark_groups)


@kernel
def support_to_beat(judge: Judge) -> int:
    """A small consensus may be beaten by an equal one that fits better."""
    best = judge.best_support[0]
    return max(judge.min_support, best + (best > SMALL_CONSENSUS))


@inline_kernel
def _polish(judge: Judge, nearby: Problem, pose: Array, radius_px: float) -> int:
    """Fit the inliers while the radius shrinks to the threshold; return how many are left."""
    w = judge.weights
    while True:
        inliers = indices_below(squared_errors(nearby, pose), radius_px**2)
        if len(inliers) < judge.min_support or radius_px <= judge.max_error_px:
            return len(inliers)
        weights = Weights(w.points, w.lines, 0.5 * radius_px, w.up, w.gravity)
        refine(subproblem(nearby, inliers), pose, weights, 2)
        radius_px = max(0.6 * radius_px, judge.max_error_px)


@kernel
def _record(judge: Judge, pose: Array, errors: Array) -> Array:
    """Keep the pose if it is the best yet, by truncated likelihood. Returns its inliers."""
    inliers, limit = inliers_of(judge, errors, judge.max_error_px), judge.max_error_px**2
    score = -gravity_chi2(pose, judge.weights) / (judge.weights.points * limit)
    for i in inliers:
        score += 1.0 - errors[i] / limit
    if len(inliers) >= judge.min_support and score > judge.best_score[0]:
        judge.best_score[0], judge.best_support[0] = score, len(inliers)
        copy_matrix(pose, judge.best_pose)
    return inliers


@inline_kernel
def _try_without_each(judge: Judge, start: Array, inliers: Array) -> None:
    """One outlier can bend a small consensus until it fits."""
    for left_out in range(len(inliers)):
        inliers[0], inliers[left_out] = inliers[left_out], inliers[0]
        pose = start.copy()
        refine(subproblem(judge.problem, inliers[1:]), pose, judge.weights, 3)
        _record(judge, pose, squared_errors(judge.problem, pose))


@kernel
def improve(judge: Judge, start: Array) -> None:
    """Polish a pose, widen its consensus while that helps, and keep it if it is the best yet."""
    pose, previous, score = start.copy(), 0, judge.best_score[0]
    errors = squared_errors(judge.problem, pose)
    while True:  # ends, since each round has more inliers than the last
        nearby = subproblem(judge.problem, indices_below(errors, (_NEARBY * judge.loose_px) ** 2))
        if _polish(judge, nearby, pose, judge.loose_px) < judge.min_support - 1:
            return
        errors = squared_errors(judge.problem, pose)
        inliers = _record(judge, pose, errors)
        if len(inliers) <= previous or len(indices_below(errors, judge.loose_px**2)) == len(
            inliers
        ):
            break
        previous = len(inliers)
    if judge.min_support <= len(inliers) <= SMALL_CONSENSUS and judge.best_score[0] > score + 0.05:
        _try_without_each(judge, pose, inliers)


@light_kernel
def rough_support(judge: Judge, pose: Array) -> int:
    radius = judge.loose_px / abs(judge.problem.K[0, 0])
    return count_near(judge.single_points, judge.single_lines, pose, radius)
