"""Looks for the pose around a rough one, by voting over yaw and position.

A segment and a map line of about its direction confine the camera to a strip of a plane.
"""

import math

import numpy as np

from ..._jit import kernel, light_kernel
from ..._types import Array, Vec3
from ...geometry import (
    add,
    cross,
    dot,
    lengths,
    make_transform,
    norm,
    plane_normals,
    row,
    scale,
    sub,
    to_rays,
    unit,
    vec,
    yaw_rotation,
)
from .window import LineFrame

_MAX_CELLS = 20_000
_MAX_YAWS = 25
_FINEST_CELL = 0.015  # of the distance to the lines
_FINEST_YAW_STEP = math.radians(1.4)
_DIRECTION_SLACK = math.radians(3.5)
_SEGMENTS_A_FRAME = 50
_FRAMES = 3


@light_kernel
def _vote_on_strip(
    n: Vec3,
    middle: Vec3,
    a: Vec3,
    b: Vec3,
    grid: Array,
    voter: int,
    weight: float,
    votes: Array,
    voted: Array,
) -> None:
    """Cells from which the line a-b lies in the plane n, with the ray `middle` between its ends.

    `grid` has rows for the first cell's place, the cell size and the number of cells.
    """
    w = 0 if abs(n[0]) >= max(abs(n[1]), abs(n[2])) else 1 if abs(n[1]) >= abs(n[2]) else 2
    u, v = (w + 1) % 3, (w + 2) % 3
    strides = (int(grid[2, 1] * grid[2, 2]), int(grid[2, 2]), 1)
    sideways, centre = cross(n, middle), scale(add(a, b), 0.5)
    low, high = min(dot(sideways, a), dot(sideways, b)), max(dot(sideways, a), dot(sideways, b))
    reach, farthest = (
        0.75 * abs(n[w]) * grid[1, w] + 0.008 * norm(centre),
        max(dot(middle, a), dot(middle, b)),
    )
    for i in range(int(grid[2, u])):
        for j in range(int(grid[2, v])):
            x, y = grid[0, u] + i * grid[1, u], grid[0, v] + j * grid[1, v]
            z = (dot(n, centre) - n[u] * x - n[v] * y) / n[w]
            across = sideways[u] * x + sideways[v] * y + sideways[w] * z
            if not (
                low <= across <= high and middle[u] * x + middle[v] * y + middle[w] * z < farthest
            ):
                continue
            at, spread = (z - grid[0, w]) / grid[1, w], reach / abs(n[w]) / grid[1, w]
            for k in range(
                max(math.ceil(at - spread), 0), min(math.floor(at + spread) + 1, int(grid[2, w]))
            ):
                cell = i * strides[u] + j * strides[v] + k * strides[w]
                votes[cell] += weight * (voted[cell] != voter)
                voted[cell] = voter


@kernel
def _vote(
    normals: Array, middles: Array, weights: Array, ends: Array, grid: Array, votes: Array
) -> None:
    voted, radius = np.full(len(votes), -1), norm(row(grid, 0))
    for s in range(len(normals)):
        n = row(normals, s)
        for line in range(len(ends)):
            a, b = vec(ends[line, 0]), vec(ends[line, 1])
            if abs(dot(n, unit(sub(b, a)))) < _DIRECTION_SLACK and abs(dot(n, a)) < radius:
                _vote_on_strip(n, row(middles, s), a, b, grid, s, weights[s], votes, voted)


def _grid(reach: Array, distance: float) -> Array:
    size = max(_FINEST_CELL * distance, float(np.prod(2 * reach) / _MAX_CELLS) ** (1 / 3))
    steps = np.ceil(reach / size)
    return np.array([-steps * size, [size] * 3, 2 * steps + 1])


def _highest_around(box: Array) -> Array:
    """Of each cell and its neighbours. SciPy's filter would take longer to import than to run."""
    highest = box.copy()
    for axis in range(box.ndim):
        along = highest.swapaxes(0, axis)
        along[1:] = np.maximum(along[1:], along[:-1])
        along[:-1] = np.maximum(along[:-1], along[1:])
    return highest


def likely_corrections(
    frames: list[LineFrame], reach: Array, yaw_reach: float, count: int
) -> list[Array]:
    """The best voted corrections within `reach` along each axis, and `yaw_reach` about z."""
    frames = frames[::-1][:: max(len(frames) // _FRAMES, 1)][:_FRAMES]
    grid = _grid(reach, float(np.median(np.linalg.norm(frames[0].ends.mean(axis=1), axis=1))))
    turns = min(math.ceil(yaw_reach / _FINEST_YAW_STEP), _MAX_YAWS // 2)
    yaws, shape = np.linspace(-yaw_reach, yaw_reach, 2 * turns + 1), grid[2].astype(int)
    votes = np.zeros((len(yaws), shape.prod()), np.float32)
    for frame in frames:
        segments = frame.segments[:_SEGMENTS_A_FRAME]
        normals, middles = plane_normals(segments), to_rays(segments.mean(axis=1))
        for yaw, ballot in zip(yaws, votes, strict=True):
            T = yaw_rotation(yaw) @ frame.T_camera[:3]
            R, weights = T[:, :3].T, np.sqrt(lengths(segments))
            _vote(normals @ R, middles @ R, weights, frame.ends - T[:, 3], grid, ballot)
    box = votes.reshape(-1, *shape)
    peaks = np.flatnonzero((box == _highest_around(box)) & (box > 0))
    best = peaks[np.argsort(-box.ravel()[peaks], kind="stable")[:count]]
    cells = np.column_stack(np.unravel_index(best, box.shape))
    return [
        make_transform(yaw_rotation(yaws[cell[0]]), grid[0] + grid[1] * cell[1:]) for cell in cells
    ]
