"""Points from their observations, in inverse depth so that far points stay well behaved.

A point is (a, b, rho): normalized coordinates and inverse depth in a frame that looks along its
first bearing. A miss is measured on the plane that touches the unit sphere at the seen bearing, so
no direction is special, and a lens may see backward.
"""

from typing import NamedTuple

import numpy as np

from .._base import Array, Vec3
from .._jit import kernel, light_kernel
from .vectors import (
    add,
    cross,
    dot,
    norm,
    perpendicular,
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
    bearings: Array
    weights: Array  # (rows, 2, 3): turns an error in a bearing into sigmas; at right angles to it
    prior_positions: Array
    prior_weights: Array  # (points, 3, 3): turns a position error into sigmas; zero for no prior
    # Empty unless some rows measure a distance; see `range_rows`.
    range_gains: Array = np.empty(0)
    delays_s: Array = np.empty(0)  # after its view's stamp; empty if none has a stamp of its own


class PointRows(NamedTuple):
    """Whitened residuals, two for each observation and then three for the prior, point by point."""

    starts: Array
    residuals: Array  # measured minus predicted
    by_point: Array  # (rows, 3): derivative of the prediction by (a, b, rho)
    by_pose: Array  # (rows, 6): by a world-frame twist of the view, or of the prior's frame
    views: Array  # -1 in a prior's rows
    points: Array  # (points, 3): a, b, rho
    axes: Array  # (points, 3, 3): rows are that frame's axes, in the first view
    in_front: Array


@light_kernel
def _has_prior(observations: Observations, i: int) -> bool:
    W = observations.prior_weights[i]
    return norm(row(W, 0)) + norm(row(W, 1)) + norm(row(W, 2)) > 0.0


@kernel
def _fill_axes(bearings: Array, axes: Array) -> None:
    for i in range(len(bearings)):
        ahead = row(bearings, i)
        across = perpendicular(ahead)
        for k, axis in enumerate((across, cross(ahead, across), ahead)):
            set_row(axes[i], k, axis)


def bearing_axes(bearings: Array) -> Array:
    """For each bearing, the rotation that takes it to the z axis."""
    axes = np.empty((len(bearings), 3, 3))
    _fill_axes(np.ascontiguousarray(bearings), axes)
    return axes


@light_kernel
def _first_guess(observations: Observations, T_world_views: Array, i: int) -> Vec3:
    first = observations.starts[i]
    T_first = T_world_views[observations.views[first]]
    direction = rotate(T_first, row(observations.bearings, first))
    if _has_prior(observations, i):
        offset = sub(row(observations.prior_positions, i), translation(T_first))
        return 0.0, 0.0, 1.0 / max(dot(offset, direction), 0.05)
    numerator, denominator = 1e-9 * _USUAL_INVERSE_DEPTH, 1e-9
    for k in range(first + 1, observations.starts[i + 1]):
        T = T_world_views[observations.views[k]]
        ray = rotate(T, row(observations.bearings, k))
        baseline = cross(ray, sub(translation(T_first), translation(T)))
        numerator -= dot(baseline, cross(ray, direction))
        denominator += dot(baseline, baseline)
    return 0.0, 0.0, max(numerator / denominator, 0.0)


@light_kernel
def _directions(rows: PointRows, T_first: Array, i: int) -> tuple[Vec3, Vec3, Vec3]:
    """In the world: the point's offset times rho, and the derivatives of that by a and by b."""
    axes, a, b = rows.axes[i], rows.points[i, 0], rows.points[i, 1]
    by_a, by_b = rotate(T_first, row(axes, 0)), rotate(T_first, row(axes, 1))
    return rotate(T_first, unrotate(axes, (a, b, 1.0))), by_a, by_b


@kernel
def _set_pose_row(by_pose: Array, k: int, gradient: Vec3, scaled: Vec3, rho: float) -> None:
    """`scaled` is the world point times rho, and `gradient` the derivative by it."""
    by_pose[k, 0], by_pose[k, 1], by_pose[k, 2] = cross(gradient, scaled)
    by_pose[k, 3], by_pose[k, 4], by_pose[k, 5] = scale(gradient, -rho)


@light_kernel
def _observation_rows(
    observations: Observations, T_world_views: Array, i: int, rows: PointRows
) -> bool:
    T_first, rho = T_world_views[observations.views[observations.starts[i]]], rows.points[i, 2]
    origin, (direction, by_a, by_b) = translation(T_first), _directions(rows, T_first, i)
    scaled = add(direction, scale(origin, rho))
    out, in_front, has_ranges = rows.starts[i], True, len(observations.range_gains) > 0
    for k in range(observations.starts[i], observations.starts[i + 1]):
        T, seen = T_world_views[observations.views[k]], row(observations.bearings, k)
        baseline = sub(origin, translation(T))
        local = unrotate(T, add(direction, scale(baseline, rho)))
        nearness = 1.0 / dot(local, seen)
        in_front = in_front and nearness > 0.0
        for axis in range(2):
            weight = row(observations.weights[k], axis)
            gain = observations.range_gains[k] if axis == 0 and has_ranges else 0.0
            miss = (dot(weight, local) + gain * rho) * nearness
            gradient = rotate(T, scale(sub(weight, scale(seen, miss)), nearness))
            rows.residuals[out], rows.views[out] = -miss, observations.views[k]
            by_rho = dot(gradient, baseline) + gain * nearness
            set_row(rows.by_point, out, (dot(gradient, by_a), dot(gradient, by_b), by_rho))
            _set_pose_row(rows.by_pose, out, gradient, scaled, rho)
            out += 1
    return in_front


@light_kernel
def _prior_rows(observations: Observations, T_world_views: Array, i: int, rows: PointRows) -> None:
    out, rho = rows.starts[i + 1] - PRIOR_ROWS, rows.points[i, 2]
    if not _has_prior(observations, i):
        rows.residuals[out] = _INVERSE_DEPTH_WEIGHT * (_USUAL_INVERSE_DEPTH - rho)
        rows.by_point[out, 2] = _INVERSE_DEPTH_WEIGHT
        return
    T_first = T_world_views[observations.views[observations.starts[i]]]
    direction, by_a, by_b = _directions(rows, T_first, i)
    offset = scale(direction, 1.0 / rho)
    position = add(translation(T_first), offset)
    for axis in range(PRIOR_ROWS):
        gradient = vec(observations.prior_weights[i, axis])
        by_point = dot(gradient, by_a), dot(gradient, by_b), -dot(gradient, offset)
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
def _positions(rows: PointRows, T_world_first: Array, positions: Array, covariances: Array) -> None:
    for i in range(len(rows.points)):
        rho, (direction, by_a, by_b) = rows.points[i, 2], _directions(rows, T_world_first[i], i)
        offset = scale(direction, 1.0 / rho)
        set_row(positions, i, add(translation(T_world_first[i]), offset))
        A, B, C, _ = point_information(rows, i)
        for m in range(3):
            solved = solve3(A, B, C, (by_a[m], by_b[m], -offset[m]))
            for n in range(3):
                covariances[i, m, n] = dot(solved, (by_a[n], by_b[n], -offset[n])) / rho**2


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
        axes=bearing_axes(observations.bearings[observations.starts[:-1]]),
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
    positions, covariances = np.empty((len(T_first), 3)), np.empty((len(T_first), 3, 3))
    _positions(rows, T_first, positions, covariances)
    return positions, covariances


def range_rows(bearings: Array, ranges: Array, sigmas: Array) -> tuple[Array, Array]:
    """The `weights` and `range_gains` of rows that measure the distance along their bearings.

    The miss is gain * (1 / predicted - 1 / measured), which is linear in the inverse depth.
    """
    weights = np.zeros((len(ranges), 2, 3))
    weights[:, 0] = -(ranges / sigmas)[:, None] * bearings
    return weights, ranges**2 / sigmas


def observations_without_priors(
    starts: Array, views: Array, bearings: Array, weights: Array
) -> Observations:
    count = len(starts) - 1
    no_prior = np.zeros((count, 3)), np.zeros((count, 3, 3))
    return Observations(starts, views, bearings, weights, *no_prior)


def _one_for_each_row(column: Array, observations: Observations) -> Array:
    return column if len(column) else np.zeros(len(observations.views))


def join_observations(first: Observations, second: Observations) -> Observations:
    starts = np.concatenate([first.starts[:-1], first.starts[-1] + second.starts])
    columns = [np.concatenate(pair) for pair in zip(first[1:-2], second[1:-2], strict=True)]
    for a, b in zip(first[-2:], second[-2:], strict=True):
        filled = _one_for_each_row(a, first), _one_for_each_row(b, second)
        columns.append(np.concatenate(filled) if len(a) + len(b) else a)
    return Observations(starts, *columns)


def starts_of(labels: Array) -> Array:
    """Where each run of equal labels begins, and the end."""
    is_start = np.ones(len(labels) + 1, bool)
    np.not_equal(labels[1:], labels[:-1], out=is_start[1:-1])
    return is_start.nonzero()[0]
