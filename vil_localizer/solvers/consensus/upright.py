"""Minimal solvers with gravity known: two points, a point and a line, or three lines.

Yaw is a root of the TIM of the two points, or of the first line; the translation is then linear.
"""

import math

from ..._base import Array, Vec3
from ..._jit import kernel
from ...geometry import cross, dot, row, scale, solve3, sub, unrotate
from .tims import Level, sinusoid, yawed

_MAX_OVERSHOOT = 0.01  # noise can lift a sinusoid just clear of zero


@kernel
def _root(coefficients: Vec3, side: float) -> tuple[float, float]:
    """Cosine and sine of one root of A cos + B sin + C; NaN if there is none."""
    A, B, C = coefficients
    amplitude2 = A * A + B * B
    spare = amplitude2 - C * C
    if spare < 0.0:
        if side < 0.0 or spare < -_MAX_OVERSHOOT * amplitude2:
            return math.nan, math.nan
        spare, C = 0.0, math.copysign(math.sqrt(amplitude2), C)
    across = side * math.sqrt(spare)
    return (-A * C - B * across) / amplitude2, (-B * C + A * across) / amplitude2


@kernel
def _write_pose(R_level_camera: Array, cos: float, sin: float, t: Vec3, pose: Array) -> None:
    pose[0, 0], pose[1, 0], pose[2, 0] = unrotate(R_level_camera, (cos, sin, 0.0))
    pose[0, 1], pose[1, 1], pose[2, 1] = unrotate(R_level_camera, (-sin, cos, 0.0))
    pose[0, 2], pose[1, 2], pose[2, 2] = row(R_level_camera, 2)
    pose[0, 3], pose[1, 3], pose[2, 3] = unrotate(R_level_camera, t)


@kernel
def solve_pair(level: Level, point: int, other: int, side: float, pose: Array) -> bool:
    """One of the two poses from a point and another point or a line; `side` is 1 or -1."""
    rays, places = level.rays, level.places
    other_is_point = other < level.point_count
    first = 2 * point if other_is_point else 2 * other
    a, b = row(rays, 2 * point), row(rays, 2 * other + 1)
    n, far_end = cross(row(rays, first), b), row(places, 2 * other + 1)
    cos, sin = _root(sinusoid(n, sub(row(places, first), far_end)), side)
    D = yawed(sub(row(places, 2 * point), far_end), cos, sin)
    if other_is_point:
        depth = dot(cross(D, b), n) / dot(n, n) if dot(cross(D, a), n) > 0.0 else 0.0
    else:
        depth = dot(n, D) / dot(n, a)
    t = sub(scale(a, depth), yawed(row(places, 2 * point), cos, sin))
    _write_pose(level.R_level_camera, cos, sin, t, pose)
    return depth > 0.0


@kernel
def _segment_plane(level: Level, line: int, cos: float, sin: float) -> tuple[Vec3, float]:
    n = cross(row(level.rays, 2 * line), row(level.rays, 2 * line + 1))
    both_ends = dot(n, yawed(row(level.places, 2 * line), cos, sin))
    both_ends += dot(n, yawed(row(level.places, 2 * line + 1), cos, sin))
    return n, -0.5 * both_ends


@kernel
def solve_three_lines(level: Level, i: int, j: int, k: int, side: float, pose: Array) -> bool:
    """One of the two poses whose yaw fits line i, and whose translation fits all three."""
    n = cross(row(level.rays, 2 * i), row(level.rays, 2 * i + 1))
    d = sub(row(level.places, 2 * i), row(level.places, 2 * i + 1))
    cos, sin = _root(sinusoid(n, d), side)
    a, p = _segment_plane(level, i, cos, sin)
    b, q = _segment_plane(level, j, cos, sin)
    c, r = _segment_plane(level, k, cos, sin)
    t = solve3(a, b, c, (p, q, r))
    _write_pose(level.R_level_camera, cos, sin, t, pose)
    return dot(t, t) < math.inf
