"""Looks for the camera's pose among lines, by voting over yaw and position.

A segment and a map line of about its direction confine the camera to a wedge of a plane: the places
from which the line covers most of the segment.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base import Array, Vec3
from ..._jit import kernel, light_kernel
from ...geometry import (
    cross,
    dot,
    lengths,
    make_transform,
    plane_normals,
    points_along,
    row,
    scale,
    sub,
    to_rays,
    unit,
    yaw_rotation,
)
from .picture import Picture

YAW_STEP = math.radians(1.5)
_DIRECTION_SLACK = math.radians(2.5)
_VOTERS = 40
_COVERED = np.array([[0.2, 0.8]])  # the part of a segment that a line must cover
_SLAB_CELLS = 0.7
_NEAREST_CELLS = 5.0  # from nearer, any line would cover any segment
_CHANCE_SHARE = 0.7  # of the votes around a cell, which it would get by chance
_FULLEST_CELLS = 200
_LEVEL_SINE = 0.1
_LIKELY_YAWS, _FEWEST_YAWS = 0.17, 19  # the share of all, and their number


@light_kernel
def _narrowed(low: float, high: float, at_zero: float, slope: float) -> tuple[float, float]:
    """To where at_zero + slope * j is not negative."""
    if slope > 1e-9:
        return max(low, -at_zero / slope), high
    if slope < -1e-9:
        return low, min(high, -at_zero / slope)
    return (low, high) if at_zero >= 0.0 else (1.0, 0.0)


@light_kernel
def _vote_on_wedge(
    n: Vec3,
    height: float,
    sides: Array,
    shape: Array,
    voter: tuple[int, int],
    votes: Array,
    voted: Array,
) -> int:
    """Votes once for the cells p with n·p = height, on the positive side of each of `sides`.

    `voter` is a segment's number and its weight. Returns the work done.
    """
    w = 0 if abs(n[0]) >= max(abs(n[1]), abs(n[2])) else 1 if abs(n[1]) >= abs(n[2]) else 2
    u, v = (w + 1) % 3, (w + 2) % 3
    strides, work = (shape[1] * shape[2], shape[2], 1), shape[u]
    by_i, by_j = -n[u] / n[w], -n[v] / n[w]
    for i in range(shape[u]):
        start = height / n[w] + by_i * i
        low, high = _narrowed(0.0, shape[v] - 1.0, start + _SLAB_CELLS, by_j)
        low, high = _narrowed(low, high, shape[w] - 1 + _SLAB_CELLS - start, -by_j)
        for k in range(len(sides)):
            at_zero = sides[k, 3] + sides[k, u] * i + sides[k, w] * start
            low, high = _narrowed(low, high, at_zero, sides[k, v] + sides[k, w] * by_j)
        for j in range(math.ceil(low), math.floor(high) + 1 if low <= high else 0):
            at, work = start + by_j * j, work + 1
            for k in range(
                max(math.ceil(at - _SLAB_CELLS), 0), min(math.floor(at + _SLAB_CELLS) + 1, shape[w])
            ):
                cell = i * strides[u] + j * strides[v] + k * strides[w]
                votes[cell] += voter[1] * (voted[cell] != voter[0])
                voted[cell] = voter[0]
    return work


@light_kernel
def _set_side(sides: Array, k: int, normal: Vec3, through: Vec3, slack: float) -> None:
    sides[k, 0], sides[k, 1], sides[k, 2] = normal
    sides[k, 3] = slack - dot(normal, through)


@kernel
def _vote(
    rays: Array, weights: Array, ends: Array, directions: Array, shape: Array, votes: Array
) -> int:
    """`ends` are in cells. Each pair of `rays` bounds what a line must cover."""
    voted, sides, work = np.full(len(votes), 255, np.uint8), np.empty((3, 4)), 0
    for s in range(len(rays)):
        first, last = row(rays[s], 0), row(rays[s], 1)
        n = unit(cross(first, last))
        ahead, behind = unit(cross(n, first)), unit(cross(n, last))
        for line in range(len(ends)):
            if abs(dot(n, row(directions, line))) < _DIRECTION_SLACK:
                a, b = row(ends[line], 0), row(ends[line], 1)
                across = unit(cross(sub(b, a), n))
                if dot(across, first) < 0.0:
                    a, b, across = b, a, scale(across, -1.0)
                _set_side(sides, 0, ahead, a, 0.5)
                _set_side(sides, 1, scale(behind, -1.0), b, 0.5)
                nearest = _NEAREST_CELLS * dot(across, unit(first))
                _set_side(sides, 2, scale(across, -1.0), a, -nearest)
                height = 0.5 * (dot(n, a) + dot(n, b))
                work += _vote_on_wedge(n, height, sides, shape, (s, weights[s]), votes, voted)
    return work


def _peaks(votes: Array) -> tuple[Array, Array]:
    """The local maxima among the fullest cells, and their lead over the cells around them."""
    flat = votes.ravel()
    full = np.flatnonzero(flat > flat.max() // 2)
    full = full[np.argsort(~flat[full], kind="stable")[:_FULLEST_CELLS]]
    cells = np.unravel_index(full, votes.shape)
    around = sliding_window_view(np.pad(votes, 2), (5, 5, 5))[cells]
    is_peak = flat[full] == around[:, 1:4, 1:4, 1:4].max(axis=(1, 2, 3))
    leads = flat[full] - _CHANCE_SHARE * around.mean(axis=(1, 2, 3))
    return np.column_stack(cells)[is_peak], leads[is_peak]


class Ballot:
    """The best few poses for one image, over all the boxes that it has been shown.

    A pose is that of a level frame at the camera, in which the camera is turned by `R_body_camera`.
    """

    def __init__(self, picture: Picture, R_body_camera: Array, cell: float) -> None:
        worth = picture.shares * picture.priors
        rows = np.argsort(-worth, kind="stable")[:_VOTERS]
        self._weights = (255 * worth[rows] / worth[rows].sum()).astype(np.int64)  # a cell is a byte
        rays = to_rays(points_along(picture.segments[rows], _COVERED).reshape(-1, 2))
        self._rays, self._cell = (rays @ R_body_camera.T).reshape(-1, 2, 3), cell
        self._normals = plane_normals(picture.segments[rows]) @ R_body_camera.T
        self._peaks = [np.empty((0, 5))]  # score, position, yaw

    def likely_yaws(self, ends: Array, yaws: Array) -> Array:
        """Level lines keep to a few directions, and at these yaws the segments would too."""
        along = ends[:, 1] - ends[:, 0]
        along = along[np.abs(along[:, 2]) < _LEVEL_SINE * lengths(ends)]
        bins = (np.arctan2(along[:, 1], along[:, 0]) % math.pi / YAW_STEP).round().astype(int)
        half = round(math.pi / YAW_STEP)
        shares = np.bincount(bins % half, np.linalg.norm(along, axis=1), half) + 1e-9
        shares = shares + 0.6 * (np.roll(shares, 1) + np.roll(shares, -1))
        is_telling = np.abs(self._normals[:, 2]) > _LEVEL_SINE
        normals = self._normals[is_telling]
        turned = np.arctan2(normals[:, 0], -normals[:, 1]) + yaws[:, None]
        odds = (shares / shares.mean())[(turned / YAW_STEP).round().astype(int) % half]
        scores = np.log(0.5 + 0.5 * odds) @ self._weights[is_telling]
        return yaws[
            np.argsort(-scores, kind="stable")[: max(int(_LIKELY_YAWS * len(yaws)), _FEWEST_YAWS)]
        ]

    def search(self, ends: Array, box: Array, yaws: Array) -> Iterator[int]:
        """Try the camera all over a box. Yields the work of each yaw."""
        shape = ((box[1] - box[0]) / self._cell).astype(np.int64) + 1
        directions = (ends[:, 1] - ends[:, 0]) / np.maximum(lengths(ends), 1e-9)[:, None]
        ends = (ends - box[0]) / self._cell
        for yaw in yaws:
            votes = np.zeros(shape, np.uint8)
            work = _vote(
                self._rays @ yaw_rotation(yaw).T,
                self._weights,
                ends,
                directions,
                shape,
                votes.ravel(),
            )
            cells, leads = _peaks(votes)
            places = box[0] + self._cell * cells
            self._peaks.append(np.column_stack([leads, places, np.full(len(leads), yaw)]))
            yield 2 * work + votes.size

    def poses(self, count: int) -> list[Array]:
        """The best first, and none a neighbour of a better one."""
        peaks, poses = np.concatenate(self._peaks), list[Array]()
        peaks = peaks[np.argsort(-peaks[:, 0], kind="stable")]
        steps = np.array([self._cell] * 3 + [YAW_STEP])
        while len(peaks) and len(poses) < count:
            poses.append(make_transform(yaw_rotation(peaks[0, 4]), peaks[0, 1:4]))
            peaks = peaks[(np.abs(peaks[:, 1:] - peaks[0, 1:]) > 1.5 * steps).any(axis=1)]
        return poses
