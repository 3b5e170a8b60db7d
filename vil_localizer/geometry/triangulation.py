"""Points from their observations, in inverse depth so that far points stay well behaved.

A point is (a, b, rho): normalized coordinates and inverse depth in the first view that saw it.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel, light_kernel
from .._types import Array, Vec3
from .vectors import (
    add,
    cross,
    dot,
    norm,
    rotate,
    row,
    scale,
    set_row,
    solve3,
    sub,
    translation,
    unrotate,
    vec,
)

# A prior too weak to bias a point with parallax, which keeps the others solvable.
_USUAL_INVERSE_DEPTH = 0.1
_INVERSE_DEPTH_WEIGHT = 0.5
_MIN_PRIOR_INVERSE_DEPTH = 1e-4
_ITERATIONS = 8
PRIOR_ROWS = 3


class Observations(NamedTuple):
    """Point i is seen in rows starts[i]:starts[i + 1], and may have a prior position."""

    starts: Array
    views: Array  # index into the camera poses
    normalized: Array
    weights: Array  # (rows, 2, 2): turns an error in normalized coordinates into sigmas
    prior_positions: Array
    prior_weights: Array  # (points, 3, 3): turns a position error into sigmas; zero for no prior


class PointRows(NamedTuple):
    """Whitened residuals, two for each observation and then three for the prior, point by point."""

    starts: Array
    residuals: Array  # measured minus predicted
    by_point: Array  # (rows, 3): derivative of the prediction by (a, b, rho)
    by_pose: Array  # (rows, 6): by a world-frame twist of the view, or of the prior's frame
    views: Array  # -1 in a prior's rows
    points: Array  # (points, 3): a, b, rho
    in_front: Array


@light_kernel
def _has_prior(observations: Observations, i: int) -> bool:
    W = observations.prior_weights[i]
    return norm(row(W, 0)) + norm(row(W, 1)) + norm(row(W, 2)) > 0.0


@light_kernel
def _first_guess(observations: Observations, T_world_views: Array, i: int) -> Vec3:
    first = observations.starts[i]
    T_first = T_world_views[observations.views[first]]
    a, b = observations.normalized[first, 0], observations.normalized[first, 1]
    if _has_prior(observations, i):
        local = unrotate(T_first, sub(row(observations.prior_positions, i), translation(T_first)))
        return a, b, 1.0 / max(local[2], 0.05)
    direction = rotate(T_first, (a, b, 1.0))
    numerator, denominator = 1e-9 * _USUAL_INVERSE_DEPTH, 1e-9
    for k in range(first + 1, observations.starts[i + 1]):
        T = T_world_views[observations.views[k]]
        ray = rotate(T, (observations.normalized[k, 0], observations.normalized[k, 1], 1.0))
        baseline = cross(ray, sub(translation(T_first), translation(T)))
        numerator -= dot(baseline, cross(ray, direction))
        denominator += dot(baseline, baseline)
    return a, b, max(numerator / denominator, 0.0)


@kernel
def _set_pose_row(by_pose: Array, k: int, gradient: Vec3, scaled: Vec3, rho: float) -> None:
    """`scaled` is the world point times rho, and `gradient` the derivative by it."""
    by_pose[k, 0], by_pose[k, 1], by_pose[k, 2] = cross(gradient, scaled)
    by_pose[k, 3], by_pose[k, 4], by_pose[k, 5] = scale(gradient, -rho)


@light_kernel
def _observation_rows(
    observations: Observations, T_world_views: Array, i: int, rows: PointRows
) -> bool:
    a, b, rho = row(rows.points, i)
    T_first = T_world_views[observations.views[observations.starts[i]]]
    origin, direction = translation(T_first), rotate(T_first, (a, b, 1.0))
    scaled = add(direction, scale(origin, rho))
    out, in_front = rows.starts[i], True
    for k in range(observations.starts[i], observations.starts[i + 1]):
        T = T_world_views[observations.views[k]]
        baseline = sub(origin, translation(T))
        local = unrotate(T, add(direction, scale(baseline, rho)))
        in_front = in_front and local[2] > 0.0
        x, y = local[0] / local[2], local[1] / local[2]
        error_x, error_y = observations.normalized[k, 0] - x, observations.normalized[k, 1] - y
        for axis in range(2):
            wx, wy = observations.weights[k, axis, 0], observations.weights[k, axis, 1]
            gradient = rotate(T, scale((wx, wy, -wx * x - wy * y), 1.0 / local[2]))
            in_first = unrotate(T_first, gradient)
            rows.residuals[out], rows.views[out] = (
                wx * error_x + wy * error_y,
                observations.views[k],
            )
            set_row(rows.by_point, out, (in_first[0], in_first[1], dot(gradient, baseline)))
            _set_pose_row(rows.by_pose, out, gradient, scaled, rho)
            out += 1
    return in_front


@light_kernel
def _prior_rows(observations: Observations, T_world_views: Array, i: int, rows: PointRows) -> None:
    a, b, rho = row(rows.points, i)
    out = rows.starts[i + 1] - PRIOR_ROWS
    if not _has_prior(observations, i):
        rows.residuals[out] = _INVERSE_DEPTH_WEIGHT * (_USUAL_INVERSE_DEPTH - rho)
        rows.by_point[out, 2] = _INVERSE_DEPTH_WEIGHT
        return
    T_first = T_world_views[observations.views[observations.starts[i]]]
    offset = scale(rotate(T_first, (a, b, 1.0)), 1.0 / rho)
    position = add(translation(T_first), offset)
    for axis in range(PRIOR_ROWS):
        gradient = vec(observations.prior_weights[i, axis])
        in_first = unrotate(T_first, gradient)
        by_point = (in_first[0], in_first[1], -dot(gradient, offset))
        rows.residuals[out + axis] = dot(
            gradient, sub(row(observations.prior_positions, i), position)
        )
        set_row(rows.by_point, out + axis, scale(by_point, 1.0 / rho))
        _set_pose_row(rows.by_pose, out + axis, gradient, position, 1.0)


@light_kernel
def point_information(rows: PointRows, i: int) -> tuple[Vec3, Vec3, Vec3, Vec3]:
    """The three rows of JᵀJ, and Jᵀr, for point i alone."""
    A = B = C = gradient = (0.0, 0.0, 0.0)
    for k in range(rows.starts[i], rows.starts[i + 1]):
        J = row(rows.by_point, k)
        A, B, C = add(A, scale(J, J[0])), add(B, scale(J, J[1])), add(C, scale(J, J[2]))
        gradient = add(gradient, scale(J, rows.residuals[k]))
    return A, B, C, gradient


@kernel
def _refine_points(observations: Observations, T_world_views: Array, rows: PointRows) -> None:
    for i in range(len(rows.points)):
        set_row(rows.points, i, _first_guess(observations, T_world_views, i))
        nearest_zero = _MIN_PRIOR_INVERSE_DEPTH if _has_prior(observations, i) else 0.0
        for iteration in range(_ITERATIONS):
            rows.in_front[i] = _observation_rows(observations, T_world_views, i, rows)
            _prior_rows(observations, T_world_views, i, rows)
            A, B, C, gradient = point_information(rows, i)
            step = solve3(A, B, C, gradient)
            if iteration == _ITERATIONS - 1 or not dot(step, gradient) > 1e-3:
                break
            a, b, rho = add(row(rows.points, i), step)
            set_row(rows.points, i, (a, b, max(rho, nearest_zero)))


@kernel
def _position_covariances(rows: PointRows, T_world_first: Array, covariances: Array) -> None:
    for i in range(len(rows.points)):
        a, b, rho = row(rows.points, i)
        A, B, C, _ = point_information(rows, i)
        T = T_world_first[i]
        for m in range(3):
            left = (T[m, 0], T[m, 1], -dot(row(T, m), (a, b, 1.0)) / rho)
            solved = solve3(A, B, C, left)
            for n in range(3):
                right = (T[n, 0], T[n, 1], -dot(row(T, n), (a, b, 1.0)) / rho)
                covariances[i, m, n] = dot(solved, right) / rho**2


def triangulate(observations: Observations, T_world_views: Array) -> PointRows:
    """Fit every point, and linearize its residuals at the fit."""
    count = len(observations.starts) - 1
    starts = 2 * observations.starts + PRIOR_ROWS * np.arange(count + 1)
    size = int(starts[-1])
    rows = PointRows(
        starts=starts,
        residuals=np.zeros(size),
        by_point=np.zeros((size, 3)),
        by_pose=np.zeros((size, 6)),
        views=np.full(size, -1),
        points=np.zeros((count, 3)),
        in_front=np.zeros(count, bool),
    )
    _refine_points(observations, np.ascontiguousarray(T_world_views), rows)
    return rows


@kernel
def _all_prior_rows(observations: Observations, T_world_views: Array, rows: PointRows) -> None:
    for i in range(len(rows.points)):
        _prior_rows(observations, T_world_views, i, rows)


def with_priors(rows: PointRows, observations: Observations, T_world_views: Array) -> PointRows:
    """The same linearization, at the same points, with the priors of `observations` added."""
    rows = PointRows(*(column.copy() for column in rows))
    _all_prior_rows(observations, T_world_views, rows)
    return rows


def positions_and_covariances(rows: PointRows, T_world_views: Array) -> tuple[Array, Array]:
    """World positions and their covariances; not finite for a point at infinity."""
    T_first = T_world_views[rows.views[rows.starts[:-1]]]
    directions = np.column_stack([rows.points[:, :2], np.ones(len(T_first))])
    with np.errstate(divide="ignore", invalid="ignore"):
        offsets = np.einsum("nij,nj->ni", T_first[:, :3, :3], directions) / rows.points[:, 2:]
    covariances = np.empty((len(T_first), 3, 3))
    _position_covariances(rows, T_first, covariances)
    return T_first[:, :3, 3] + offsets, covariances


def observations_without_priors(
    starts: Array, views: Array, normalized: Array, weights: Array
) -> Observations:
    count = len(starts) - 1
    no_prior = np.zeros((count, 3)), np.zeros((count, 3, 3))
    return Observations(starts, views, normalized, weights, *no_prior)


def join_observations(first: Observations, second: Observations) -> Observations:
    starts = np.concatenate([first.starts[:-1], first.starts[-1] + second.starts])
    return Observations(
        starts, *(np.concatenate(pair) for pair in zip(first[1:], second[1:], strict=True))
    )


def starts_of(labels: Array) -> Array:
    """Where each run of equal labels begins, and the end. Labels are not negative."""
    return np.append(np.flatnonzero(np.diff(labels, prepend=-1)), len(labels))
