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

from ..._base import Array, Vec3
from ..._jit import kernel
from ...geometry import cross, dot, norm, perpendicular, rotate, row, set_row, sub, unit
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
def level_frame(up: Vec3) -> Array:
    """R_level_camera, for a unit vector that points up in the camera frame."""
    R = np.empty((3, 3))
    for k, axis in enumerate((perpendicular(up), cross(up, perpendicular(up)), up)):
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
def may_be_in_front(a: Vec3, b: Vec3, n: Vec3, D: Vec3, slack: float) -> bool:
    """Whether both depths can be positive, given that D runs from b's point to a's."""
    return (dot(cross(D, b), n) >= -slack) & (dot(cross(D, a), n) >= -slack)


@kernel
def tim_bound(level: Level, n: Vec3) -> float:
    return level.ray_error * (2.0 + level.ray_error) + norm(n) * level.tilt_error


@kernel
def arc_ends(coefficients: Vec3, bound: float) -> tuple[Vec3, float, float]:
    """Where a sinusoid is within the bound: its phase, and the cosines of the ends' angles from it.

    The first is the larger, unless there is no such yaw.
    """
    A, B, C = coefficients
    A = A if (A != 0.0) | (B != 0.0) else 1e-100  # a vertical d fits every yaw or none
    gain = 1.0 / math.sqrt(A * A + B * B)
    return (A * gain, B * gain, 0.0), min((bound - C) * gain, 1.0), max((-bound - C) * gain, -1.0)


@kernel
def append_arc(arcs: Arcs, count: int, low: float, high: float, anchor: int, partner: int) -> int:
    """Add an arc, in two pieces if it crosses ±π."""
    turns = 2 * math.pi * math.floor((low + math.pi) / (2 * math.pi))
    low, high = low - turns, high - turns
    for piece in range(1 + (high > math.pi)):
        arcs.low[count] = -math.pi if piece else low
        arcs.high[count] = high - 2 * math.pi if piece else min(high, math.pi)
        arcs.anchors[count], arcs.partners[count] = anchor, partner
        count += 1
    return count


@kernel
def append_line(level: Level, arcs: Arcs, count: int, line: int) -> int:
    n = cross(row(level.rays, 2 * line), row(level.rays, 2 * line + 1))
    d = unit(sub(row(level.places, 2 * line), row(level.places, 2 * line + 1)))
    phase, near, far = arc_ends(sinusoid(n, d), tim_bound(level, n))
    if far <= near:
        yaw, inner, outer = math.atan2(phase[1], phase[0]), math.acos(near), math.acos(far)
        count = append_arc(arcs, count, yaw - outer, yaw - inner, LINE_ANCHOR, line)
        count = append_arc(arcs, count, yaw + inner, yaw + outer, LINE_ANCHOR, line)
    return count


@kernel
def line_count(arcs: Arcs, members: Array) -> int:
    """How many of these arcs, which are in order, are lines' own."""
    count = 0
    while count < len(members) and arcs.anchors[members[count]] == LINE_ANCHOR:
        count += 1
    return count
