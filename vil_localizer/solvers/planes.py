"""Every correspondence as two planes through the camera: n . (R p + t) = 0.

A point lies on two planes that meet in its ray. Both ends of a line lie on its segment's plane.
"""

import numpy as np

from .._base import Array, Vec3
from .._jit import kernel
from ..geometry import add, cross, dot, perpendicular, rotate, row, scale, solve3, unit
from .problem import Problem, size_of
from .reprojection import keypoint, segment_end, space_point


@kernel
def _set_plane(planes: Array, k: int, normal: Vec3, point: Vec3) -> None:
    planes[k, 0], planes[k, 1], planes[k, 2] = normal
    planes[k, 3], planes[k, 4], planes[k, 5] = point


@kernel
def plane_point(planes: Array, k: int) -> Vec3:
    return planes[k, 3], planes[k, 4], planes[k, 5]


@kernel
def plane_table(problem: Problem) -> Array:
    """Rows 2i and 2i + 1 hold the unit normal and the map point of correspondence i."""
    points, lines = problem.points, problem.lines
    n, planes = points.shape[1], np.empty((2 * size_of(problem), 6))
    for i in range(n):
        ray = unit(keypoint(points, i))
        across = perpendicular(ray)
        _set_plane(planes, 2 * i, across, space_point(points, i, 0))
        _set_plane(planes, 2 * i + 1, cross(ray, across), space_point(points, i, 0))
    for i in range(lines.shape[1]):
        normal = unit(cross(segment_end(lines, i, 0), segment_end(lines, i, 1)))
        _set_plane(planes, 2 * (n + i), normal, space_point(lines, i, 0))
        _set_plane(planes, 2 * (n + i) + 1, normal, space_point(lines, i, 1))
    return planes


@kernel
def fit_translation(planes: Array, members: Array, pose: Array) -> None:
    """Set the translation that brings the members nearest to their planes."""
    A = B = C = right = (0.0, 0.0, 0.0)
    for member in members:
        for k in range(2 * member, 2 * member + 2):
            n = row(planes, k)
            A, B, C = add(A, scale(n, n[0])), add(B, scale(n, n[1])), add(C, scale(n, n[2]))
            right = add(right, scale(n, -dot(n, rotate(pose, plane_point(planes, k)))))
    pose[0, 3], pose[1, 3], pose[2, 3] = solve3(A, B, C, right)
