"""Gauss-Newton on the maximum-likelihood cost, in all six degrees of freedom.

A step (u, w) moves each camera-frame point X to X + u + w x X.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array, Vec3
from .._jit import kernel, light_kernel
from ..geometry import (
    add,
    apply,
    cholesky,
    copy_matrix,
    cross,
    dot,
    perpendicular,
    scale,
    solve_factored,
    sub,
    turn,
)
from .problem import BEARING_ROWS, Problem, size_of
from .reprojection import keypoint, pixel_normal, segment_end, space_point

_GRAVITY_OUTLIER_SIGMAS = 4.0
_CONVERGED_CHI2 = 1e-2


class Weights(NamedTuple):
    points: float  # one over the pixel variance
    lines: float
    cauchy_px: float  # infinite for plain least squares
    up: Vec3  # in the camera frame
    gravity: float  # one over the variance of `up`; zero when unknown


class Normal(NamedTuple):
    information: Array
    gradient: Array
    cost: float
    point_squares: float  # the sum of squared pixel residuals
    line_squares: float


def plain_weights(point_sigma_px: float = 1.0, line_sigma_px: float = 1.0) -> Weights:
    return Weights(point_sigma_px**-2, line_sigma_px**-2, math.inf, (0.0, 0.0, 0.0), 0.0)


@kernel
def _set_column(table: Array, k: int, by_shift: Vec3, by_turn: Vec3, residual: float) -> None:
    table[0, k], table[1, k], table[2, k] = by_shift
    table[3, k], table[4, k], table[5, k] = by_turn
    table[6, k] = residual


@light_kernel
def _set_bearing_columns(table: Array, i: int, X: Vec3, seen: Vec3, focal_px: float) -> None:
    """The miss is on the plane that touches the unit sphere at the bearing."""
    across, nearness = perpendicular(seen), 1.0 / dot(X, seen)
    for axis, direction in enumerate((across, cross(seen, across))):
        miss = dot(direction, X) * nearness
        by_shift = scale(sub(direction, scale(seen, miss)), focal_px * nearness)
        column = axis * (table.shape[1] // 2) + i
        _set_column(table, column, by_shift, cross(X, by_shift), focal_px * miss)


@kernel
def linearize(problem: Problem, pose: Array) -> Array:
    """Six rows of derivatives and one of residuals. Correspondence i of N has columns i, N + i."""
    K, points, lines = problem.K, problem.points, problem.lines
    n, size = points.shape[1], points.shape[1] + lines.shape[1]
    table = np.empty((7, 2 * size))
    for i in range(n):
        X, seen = apply(pose, space_point(points, i, 0)), keypoint(points, i)
        if len(points) == BEARING_ROWS:
            _set_bearing_columns(table, i, X, seen, K[0, 0])
            continue
        x, y = X[0] / X[2], X[1] / X[2]
        for axis in range(2):
            kx, ky = K[axis, 0], K[axis, 1]
            by_shift = scale((kx, ky, -kx * x - ky * y), 1.0 / X[2])
            residual = kx * (x - seen[0]) + ky * (y - seen[1])
            _set_column(table, axis * size + i, by_shift, cross(X, by_shift), residual)
    for i in range(lines.shape[1]):
        A, B = apply(pose, space_point(lines, i, 0)), apply(pose, space_point(lines, i, 1))
        line = cross(A, B)
        nx, ny = pixel_normal(K, line)
        gain = 1.0 / math.sqrt(nx * nx + ny * ny)
        by_length = ((nx - ny * K[0, 1] / K[1, 1]) / K[0, 0], ny / K[1, 1], 0.0)
        for end in range(2):
            seen = segment_end(lines, i, end)
            residual = dot(line, seen) * gain
            by_line = scale(sub(seen, scale(by_length, residual * gain)), gain)
            by_shift, by_turn = cross(sub(B, A), by_line), cross(line, by_line)
            _set_column(table, end * size + n + i, by_shift, by_turn, residual)
    return table


@kernel
def gravity_chi2(pose: Array, weights: Weights) -> float:
    error = sub((pose[0, 2], pose[1, 2], pose[2, 2]), weights.up)
    return _GRAVITY_OUTLIER_SIGMAS**2 * math.log1p(
        weights.gravity * dot(error, error) / _GRAVITY_OUTLIER_SIGMAS**2
    )


@kernel
def _add_gravity(pose: Array, weights: Weights, information: Array, gradient: Array) -> float:
    up = (pose[0, 2], pose[1, 2], pose[2, 2])
    error = sub(up, weights.up)
    # A Cauchy loss, so that clear evidence overrules a gravity that is worse than declared.
    ratio = weights.gravity * dot(error, error) / _GRAVITY_OUTLIER_SIGMAS**2
    weight, pull = weights.gravity / (1.0 + ratio), cross(up, error)
    for a in range(3):
        gradient[3 + a] += weight * pull[a]
        for b in range(3):
            information[3 + a, 3 + b] += weight * ((a == b) - up[a] * up[b])
    return gravity_chi2(pose, weights)


@kernel
def _weighted_sum(weight: Array, table: Array, a: int, b: int) -> float:
    total = 0.0
    for k in range(len(weight)):
        total += weight[k] * table[a, k] * table[b, k]
    return total


@kernel
def normal_equations(problem: Problem, pose: Array, weights: Weights) -> Normal:
    table = linearize(problem, pose)
    n, size = problem.points.shape[1], table.shape[1] // 2
    weight, knee = np.empty(2 * size), weights.cauchy_px**2
    cost = point_squares = line_squares = 0.0
    for i in range(size):
        square = table[6, i] ** 2 + table[6, size + i] ** 2
        point_squares += square if i < n else 0.0
        line_squares += 0.0 if i < n else square
        base = weights.points if i < n else weights.lines
        weight[i] = weight[size + i] = base / (1.0 + square / knee)
        cost += base * (square if knee == np.inf else knee * math.log1p(square / knee))
    information, gradient = np.empty((6, 6)), np.empty(6)
    for a in range(6):
        gradient[a] = _weighted_sum(weight, table, a, 6)
        for b in range(a + 1):
            information[a, b] = information[b, a] = _weighted_sum(weight, table, a, b)
    cost += _add_gravity(pose, weights, information, gradient)
    return Normal(information, gradient, cost, point_squares, line_squares)


@kernel
def _descend(pose: Array, normal: Normal, damping: float) -> float:
    """Move `pose` by one damped step, and return the fall in cost that it promises."""
    factor, step = normal.information.copy(), normal.gradient.copy()
    for a in range(6):
        factor[a, a] *= 1.0 + damping
    if not cholesky(factor, len(step)):
        return 0.0
    solve_factored(factor, step, len(step))
    for k in range(4):
        column = turn((-step[3], -step[4], -step[5]), (pose[0, k], pose[1, k], pose[2, k]))
        if k == 3:
            column = add(column, (-step[0], -step[1], -step[2]))
        pose[0, k], pose[1, k], pose[2, k] = column
    promise = 0.0
    for a in range(6):
        promise += step[a] * normal.gradient[a]
    return promise


@kernel
def refine(problem: Problem, pose: Array, weights: Weights, max_steps: int) -> Normal:
    """Improve `pose` in place, damping a step only after one has failed."""
    normal, damping = normal_equations(problem, pose, weights), 1e-12
    for _ in range(max_steps):
        moved = pose.copy()
        promise = _descend(moved, normal, damping)
        # Relative to the cost of one residual, so that exact data converges all the way.
        if not promise > _CONVERGED_CHI2 * normal.cost / size_of(problem):
            if promise > 0.0:
                copy_matrix(moved, pose)
            break
        trial = normal_equations(problem, moved, weights)
        if trial.cost < normal.cost:
            copy_matrix(moved, pose)
            normal, damping = trial, max(0.1 * damping, 1e-12)
        else:
            damping = max(30.0 * damping, 1e-4)
    return normal
