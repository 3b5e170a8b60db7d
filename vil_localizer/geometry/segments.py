"""Line segments as (n, 2, 3) arrays of ends: merging them, and clipping them to a view."""

import math

import numpy as np

from .._base import Array, Vec3
from .._jit import kernel
from .transforms import cross_rows
from .vectors import add, cross, dot, norm, row, scale, set_row, sub, unit

_NEAREST_DEPTH = 0.1


def lengths(segments: Array) -> Array:
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


def points_along(segments: Array, shares: Array) -> Array:
    """For (n, k) shares of the way from start to end, the (n, k, d) points."""
    return segments[:, :1] + shares[:, :, None] * (segments[:, 1:] - segments[:, :1])


@kernel
def _fused(a: Vec3, b: Vec3, c: Vec3, d: Vec3) -> tuple[Vec3, Vec3]:
    """The segment that spans a-b and c-d, on their length-weighted mean line."""
    first, second = sub(b, a), sub(d, c)
    direction = unit(add(first, scale(second, math.copysign(1.0, dot(first, second)))))
    weighted = add(scale(add(a, b), norm(first)), scale(add(c, d), norm(second)))
    centre = scale(weighted, 0.5 / (norm(first) + norm(second)))
    low, high = np.inf, -np.inf
    for end in (a, b, c, d):
        low, high = (
            min(low, dot(sub(end, centre), direction)),
            max(high, dot(sub(end, centre), direction)),
        )
    return add(centre, scale(direction, low)), add(centre, scale(direction, high))


@kernel
def _merge_in_order(
    starts: Array, ends: Array, max_offset: float, max_gap: float, max_sine: float
) -> Array:
    alive = np.ones(len(starts), np.bool_)
    for i in range(len(starts)):
        grew = alive[i]
        while grew:
            grew, a, b = False, row(starts, i), row(ends, i)
            along, length = unit(sub(b, a)), norm(sub(b, a))
            for j in range(i + 1, len(starts)):
                c, d = sub(row(starts, j), a), sub(row(ends, j), a)
                if not alive[j] or max(norm(cross(c, along)), norm(cross(d, along))) > max_offset:
                    continue
                gap = max(
                    min(dot(c, along), dot(d, along)) - length, -max(dot(c, along), dot(d, along))
                )
                if gap <= max_gap and norm(cross(unit(sub(d, c)), along)) <= max_sine:
                    a, b = _fused(a, b, row(starts, j), row(ends, j))
                    set_row(starts, i, a)
                    set_row(ends, i, b)
                    alive[j], grew = False, True
                    break
    return alive


def merge_collinear(
    segments: Array, max_offset: float, max_gap: float, max_angle_deg: float
) -> Array:
    """Join 2D or 3D segments that lie along one line. The longer one keeps its direction."""
    size = segments.shape[2]
    padded = np.zeros((2, len(segments), 3))
    padded[:, :, :size] = segments[np.argsort(-lengths(segments), kind="stable")].transpose(1, 0, 2)
    sine = math.sin(math.radians(max_angle_deg))
    alive = _merge_in_order(padded[0], padded[1], float(max_offset), float(max_gap), sine)
    return np.ascontiguousarray(padded.transpose(1, 0, 2)[alive, :, :size])


@kernel
def clip_to_view(a: Vec3, b: Vec3, bounds: Array) -> tuple[float, float]:
    """The shares of the way from a to b, in the camera frame, between which a segment is in view.

    `bounds` is `Camera.view_bounds`. The first share is not below the second if none of it is.
    """
    low, high = 0.0, 1.0
    for side, offset in (
        ((1.0, 0.0, -bounds[0, 0]), 0.0),
        ((-1.0, 0.0, bounds[1, 0]), 0.0),
        ((0.0, 1.0, -bounds[0, 1]), 0.0),
        ((0.0, -1.0, bounds[1, 1]), 0.0),
        ((0.0, 0.0, 1.0), _NEAREST_DEPTH),
    ):
        at_a, at_b = dot(side, a) - offset, dot(side, b) - offset
        if at_a < 0.0 and at_b < 0.0:
            return 1.0, 0.0
        if at_a < 0.0:
            low = max(low, at_a / (at_a - at_b))
        elif at_b < 0.0:
            high = min(high, at_a / (at_a - at_b))
    return low, high


@kernel
def _shares_in_view(local: Array, bounds: Array) -> Array:
    shares = np.empty((len(local), 2))
    for i in range(len(local)):
        shares[i, 0], shares[i, 1] = clip_to_view(row(local[i], 0), row(local[i], 1), bounds)
    return shares


def parts_in_view(segments: Array, T_map_camera: Array, bounds: Array) -> tuple[Array, Array]:
    """The rows of the map segments that the camera faces, and their parts that are in view."""
    shares = _shares_in_view((segments - T_map_camera[:3, 3]) @ T_map_camera[:3, :3], bounds)
    rows = np.flatnonzero(shares[:, 0] < shares[:, 1])
    return rows, points_along(segments[rows], shares[rows])


def project(points: Array, T_map_camera: Array) -> Array:
    """Normalized coordinates of (..., 3) map points."""
    local = (points - T_map_camera[:3, 3]) @ T_map_camera[:3, :3]
    return local[..., :2] / local[..., 2:]


def plane_normals(segments: Array) -> Array:
    """For (n, 2, 2) normalized segments, the unit normals of their planes through the camera."""
    rays = np.concatenate([segments, np.ones((len(segments), 2, 1))], axis=2)
    normals = cross_rows(rays[:, 0], rays[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def shares_at_rays(lines: Array, origins: Array, rays: Array) -> Array:
    """Where along each of n lines its (n, k, 3) rays from (n, 3) origins pass nearest."""
    along = lines[:, 1:] - lines[:, :1]
    across = cross_rows(cross_rows(along, rays), rays)
    with np.errstate(divide="ignore", invalid="ignore"):
        return ((origins[:, None] - lines[:, :1]) * across).sum(axis=2) / (along * across).sum(
            axis=2
        )
