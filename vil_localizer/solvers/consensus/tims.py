"""Translation-invariant measurements (Jiao et al. 2020, section III).

Two rays a and b span a plane with normal n = a × b. The map direction d between their two
points, or along their line, lies in that plane whatever the translation. In a level frame,

    n · Rz(yaw) d = A cos(yaw) + B sin(yaw) + C = 0.

If each ray is off by at most ε and gravity by δ, the left side is at most 2ε + ε² + |n| δ for a
unit d. That holds on at most two arcs of yaw, which follow in closed form.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel, light_kernel
from ..._types import Array, Vec3
from ...geometry import cross, dot, norm, perpendicular, rotate, row, scale, set_row, sub, unit, vec
from ..problem import Problem, size_of
from ..reprojection import keypoint, segment_end, space_point

LINE_ANCHOR = -1


class Level(NamedTuple):
    """The correspondences with their rays turned into a frame whose z is up."""

    R_level_camera: Array
    rays: Array  # rows 2i and 2i + 1: a point's ray twice, or the rays of a segment's ends
    places: Array  # likewise, in the map
    point_count: int
    ray_error: float  # ε
    tilt_error: float  # δ


class Arcs(NamedTuple):
    """Yaw intervals within [-π, π], grouped by anchor, with the lines' own first."""

    low: Array
    high: Array
    anchors: Array  # a point, or LINE_ANCHOR
    partners: Array  # a later point, or the line


@kernel
def level_frame(up: Array) -> Array:
    """R_level_camera, for a unit vector that points up in the camera frame."""
    R, z = np.empty((3, 3)), vec(up)
    for k, axis in enumerate((perpendicular(z), cross(z, perpendicular(z)), z)):
        set_row(R, k, axis)
    return R


@kernel
def level_problem(problem: Problem, R: Array, ray_error: float, tilt_error: float) -> Level:
    n, size = problem.points.shape[1], size_of(problem)
    rays, places = np.empty((2 * size, 3)), np.empty((2 * size, 3))
    for i in range(size):
        for end in range(2):
            if i < n:
                seen, place = keypoint(problem.points, i), space_point(problem.points, i, 0)
            else:
                seen = segment_end(problem.lines, i - n, end)
                place = space_point(problem.lines, i - n, end)
            set_row(rays, 2 * i + end, unit(rotate(R, seen)))
            set_row(places, 2 * i + end, place)
    return Level(R, rays, places, n, ray_error, tilt_error)


@kernel
def sinusoid(n: Vec3, d: Vec3) -> Vec3:
    """A, B and C of n · Rz(yaw) d."""
    return n[0] * d[0] + n[1] * d[1], n[1] * d[0] - n[0] * d[1], n[2] * d[2]


@kernel
def yawed(v: Vec3, cos: float, sin: float) -> Vec3:
    return cos * v[0] - sin * v[1], sin * v[0] + cos * v[1], v[2]


@kernel
def _may_be_in_front(a: Vec3, b: Vec3, n: Vec3, D: Vec3, slack: float) -> bool:
    """Whether both depths can be positive, given that D runs from b's point to a's."""
    return not (dot(cross(D, b), n) < -slack or dot(cross(D, a), n) < -slack)


@light_kernel
def _append(arcs: Arcs, count: int, low: float, high: float, anchor: int, partner: int) -> int:
    """Add an arc, in two pieces if it crosses ±π."""
    turns = 2 * math.pi * math.floor((low + math.pi) / (2 * math.pi))
    low, high = low - turns, high - turns
    for piece in range(1 + (high > math.pi)):
        arcs.low[count] = -math.pi if piece else low
        arcs.high[count] = high - 2 * math.pi if piece else min(high, math.pi)
        arcs.anchors[count], arcs.partners[count] = anchor, partner
        count += 1
    return count


@light_kernel
def _append_tim(level: Level, arcs: Arcs, count: int, anchor: int, partner: int) -> int:
    first = 2 * partner if anchor == LINE_ANCHOR else 2 * anchor
    a, b = row(level.rays, first), row(level.rays, 2 * partner + 1)
    d = sub(row(level.places, first), row(level.places, 2 * partner + 1))
    n, length = cross(a, b), norm(d)
    if length == 0.0 or norm(n) == 0.0:
        return count  # two candidates for one keypoint or landmark cannot both count
    d = scale(d, 1.0 / length)
    A, B, C = sinusoid(n, d)
    bound = level.ray_error * (2.0 + level.ray_error) + norm(n) * level.tilt_error
    A = A if A != 0.0 or B != 0.0 else 1e-100  # a vertical d fits every yaw or none
    amplitude = math.sqrt(A * A + B * B)
    upper, lower = (bound - C) / amplitude, (-bound - C) / amplitude
    if lower > 1.0 or upper < -1.0:
        return count
    near, far = min(upper, 1.0), max(lower, -1.0)  # cosines of the arc's ends, from the phase
    near_sine, far_sine = math.sqrt(1 - near * near), math.sqrt(1 - far * far)
    slack = norm(n) * (
        math.sqrt((near - far) ** 2 + (near_sine - far_sine) ** 2) + level.tilt_error
    )
    slack += 2.0 * level.ray_error
    for side in (-1.0, 1.0):
        start = yawed((A / amplitude, B / amplitude, 0.0), near, side * near_sine)
        if anchor == LINE_ANCHOR or _may_be_in_front(a, b, n, yawed(d, start[0], start[1]), slack):
            yaw, width = (
                math.atan2(start[1], start[0]),
                math.acos(min(near * far + near_sine * far_sine, 1.0)),
            )
            low = yaw if side > 0 else yaw - width
            count = _append(arcs, count, low, low + width, anchor, partner)
    return count


@kernel
def consistent_arcs(level: Level, first_anchor: int, end_anchor: int) -> Arcs:
    """Arcs of every line, and of each of these anchors paired with every later point."""
    n, size = level.point_count, len(level.rays) // 2
    room = 4 * (size - n + (end_anchor - first_anchor) * (n - first_anchor))
    arcs = Arcs(np.empty(room), np.empty(room), np.empty(room, np.int64), np.empty(room, np.int64))
    count = 0
    for line in range(n, size):
        count = _append_tim(level, arcs, count, LINE_ANCHOR, line)
    for anchor in range(first_anchor, end_anchor):
        for partner in range(anchor + 1, n):
            count = _append_tim(level, arcs, count, anchor, partner)
    return Arcs(arcs.low[:count], arcs.high[:count], arcs.anchors[:count], arcs.partners[:count])


@light_kernel
def line_count(arcs: Arcs, members: Array) -> int:
    """How many of these arcs, which are in order, are lines' own."""
    count = 0
    while count < len(members) and arcs.anchors[members[count]] == LINE_ANCHOR:
        count += 1
    return count
