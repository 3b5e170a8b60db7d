"""Reprojection errors in pixels.

A point's error is the distance from its keypoint to its projection; for a bearing, it is the
tangent of the angle times the focal length. A line's is the larger of the
distances from the segment's two ends to the projected infinite line.
"""

from typing import Any

import numpy as np

from .._base import Array, Vec3
from .._jit import kernel, light_kernel
from ..geometry import apply, cross, dot, sub
from .problem import BEARING_ROWS, Problem


@kernel
def space_point(table: Array, i: int, end: int) -> Vec3:
    return table[3 * end, i], table[3 * end + 1, i], table[3 * end + 2, i]


@kernel
def keypoint(points: Array, i: int) -> Vec3:
    return points[3, i], points[4, i], points[5, i] if len(points) == BEARING_ROWS else 1.0


@kernel
def segment_end(lines: Array, i: int, end: int) -> Vec3:
    return lines[6 + 2 * end, i], lines[7 + 2 * end, i], 1.0


@kernel
def pixel_normal(K: Array, line: Vec3) -> tuple[float, float]:
    """The normal, in the pixel plane, of a line given in normalized coordinates."""
    x = line[0] / K[0, 0]
    return x, (line[1] - K[0, 1] * x) / K[1, 1]


@kernel
def _pixel_error2(K: Array, local: Vec3, seen: Vec3) -> float:
    dx, dy = local[0] / local[2] - seen[0], local[1] / local[2] - seen[1]
    error2 = (K[0, 0] * dx + K[0, 1] * dy) ** 2 + (K[1, 1] * dy) ** 2
    return error2 if local[2] > 0.0 else np.inf


@kernel
def _bearing_error2(K: Array, local: Vec3, seen: Vec3) -> float:
    across, along = cross(local, seen), dot(local, seen)
    return dot(across, across) * (K[0, 0] / along) ** 2 if along > 0.0 else np.inf


@light_kernel
def point_error2(K: Array, local: Vec3, points: Array, i: int) -> float:
    if len(points) == BEARING_ROWS:
        return _bearing_error2(K, local, keypoint(points, i))
    return _pixel_error2(K, local, keypoint(points, i))


@kernel
def line_error2(K: Array, A: Vec3, B: Vec3, first: Vec3, second: Vec3) -> float:
    """Infinite if the segment's middle looks away from the line through A and B."""
    line = cross(A, B)
    nx, ny = pixel_normal(K, line)
    error2 = max(dot(line, first) ** 2, dot(line, second) ** 2) / (nx * nx + ny * ny)
    middle = (first[0] + second[0], first[1] + second[1], 2.0)
    return error2 if dot(cross(middle, sub(B, A)), line) > 0.0 else np.inf


@kernel
def squared_errors(problem: Problem, pose: Array) -> Array:
    K, points, lines = problem.K, problem.points, problem.lines
    n, m = points.shape[1], lines.shape[1]
    errors = np.empty(n + m)
    if len(points) == BEARING_ROWS:  # a branch inside the loop would keep it from vectorizing
        for i in range(n):
            local = apply(pose, space_point(points, i, 0))
            errors[i] = _bearing_error2(K, local, (points[3, i], points[4, i], points[5, i]))
    else:
        for i in range(n):
            local = apply(pose, space_point(points, i, 0))
            errors[i] = _pixel_error2(K, local, (points[3, i], points[4, i], 1.0))
    for i in range(m):
        A, B = apply(pose, space_point(lines, i, 0)), apply(pose, space_point(lines, i, 1))
        errors[n + i] = line_error2(K, A, B, segment_end(lines, i, 0), segment_end(lines, i, 1))
    return errors


@kernel
def indices_below(values: Array, limit: float) -> Array:
    found, count = np.empty(len(values) + 1, np.int64), 0
    for i in range(len(values)):
        found[count] = i
        count += values[i] <= limit
    return found[:count]


@kernel
def _single_row(pose: Array, k: int) -> tuple[Any, Any, Any, Any]:
    single = np.float32
    return single(pose[k, 0]), single(pose[k, 1]), single(pose[k, 2]), single(pose[k, 3])


@kernel
def _project(r: tuple[float, float, float, float], X: float, Y: float, Z: float) -> float:
    return r[0] * X + r[1] * Y + r[2] * Z + r[3]


@light_kernel
def count_near(points: Array, lines: Array, pose: Array, radius: float) -> int:
    """Roughly how many correspondences lie within `radius`, in normalized coordinates.

    The sampler spends its time here, so the tables are float32 and nothing is divided.
    """
    r0, r1, r2 = _single_row(pose, 0), _single_row(pose, 1), _single_row(pose, 2)
    limit, count = np.float32(radius * radius), np.int32(0)
    bearings = points.shape[1] if len(points) == BEARING_ROWS else 0
    for i in range(bearings):
        X, Y, Z = points[0, i], points[1, i], points[2, i]
        local = _project(r0, X, Y, Z), _project(r1, X, Y, Z), _project(r2, X, Y, Z)
        seen = points[3, i], points[4, i], points[5, i]
        across, along = cross(local, seen), dot(local, seen)
        count = np.int32(count + (dot(across, across) < limit * along * abs(along)))
    for i in range(points.shape[1] - bearings):
        X, Y, Z = points[0, i], points[1, i], points[2, i]
        z = _project(r2, X, Y, Z)
        dx, dy = _project(r0, X, Y, Z) - points[3, i] * z, _project(r1, X, Y, Z) - points[4, i] * z
        count = np.int32(count + (dx * dx + dy * dy < limit * z * abs(z)))
    for i in range(lines.shape[1]):
        X, Y, Z = lines[0, i], lines[1, i], lines[2, i]
        A = _project(r0, X, Y, Z), _project(r1, X, Y, Z), _project(r2, X, Y, Z)
        X, Y, Z = lines[3, i], lines[4, i], lines[5, i]
        a, b, c = cross(A, (_project(r0, X, Y, Z), _project(r1, X, Y, Z), _project(r2, X, Y, Z)))
        first, second = a * lines[6, i] + b * lines[7, i] + c, a * lines[8, i] + b * lines[9, i] + c
        count = np.int32(count + (max(first * first, second * second) < limit * (a * a + b * b)))
    return int(count)
