"""Filters candidate matches by voting for the camera's place and yaw (Lynen et al. 2020, 8.5).

With gravity known, a match leaves the camera a surface in (x, y, z, yaw): any yaw, any range. The
map's view of the landmark narrows the yaw, and the keypoint's size narrows the range.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel, light_kernel
from ..._types import Array

_YAW_BINS = 40
_YAW_REACH = 5  # bins to each side of the map's own view
_RANGE_FACTOR = 1.6
_MAX_RANGE_STEPS = 16
_CELL_SHARE = 0.25  # of the usual range
_TABLE_BITS = 19
_PEAKS = 4
_RIVAL_SHARE = 0.6


class Ballots(NamedTuple):
    keypoints: Array  # increasing
    positions: Array
    rays: Array  # unit, in a level frame
    yaws: Array  # of the camera, if it stood where the map's did
    ranges: Array


@light_kernel
def _cells_of(ballots: Ballots, i: int, size: float, cells: Array) -> int:
    """Fill `cells` with the (x, y, z, yaw) bins of ballot i, and return their number."""
    count, step = 0, 2 * math.pi / _YAW_BINS
    x, y, z = ballots.rays[i, 0], ballots.rays[i, 1], ballots.rays[i, 2]
    near, far = ballots.ranges[i] / _RANGE_FACTOR, ballots.ranges[i] * _RANGE_FACTOR
    steps, middle = (
        min(int((far - near) / (0.7 * size)) + 2, _MAX_RANGE_STEPS),
        round(ballots.yaws[i] / step),
    )
    for turn in range(middle - _YAW_REACH, middle + _YAW_REACH + 1):
        cos, sin = math.cos(turn * step), math.sin(turn * step)
        for k in range(steps):
            distance = near + (far - near) * k / (steps - 1)
            cells[count, 0] = math.floor(
                (ballots.positions[i, 0] - distance * (cos * x - sin * y)) / size
            )
            cells[count, 1] = math.floor(
                (ballots.positions[i, 1] - distance * (sin * x + cos * y)) / size
            )
            cells[count, 2] = math.floor((ballots.positions[i, 2] - distance * z) / size)
            cells[count, 3], count = turn % _YAW_BINS, count + 1
    return count


@kernel
def _slot(cells: Array, k: int) -> int:
    mixed = (
        cells[k, 0] * 73856093
        ^ cells[k, 1] * 19349663
        ^ cells[k, 2] * 83492791
        ^ cells[k, 3] * 49979687
    )
    return (mixed * 2654435761 >> 20) & ((1 << _TABLE_BITS) - 1)


@kernel
def _strongest_cell(ballots: Ballots, standing: Array, size: float) -> tuple[Array, int]:
    """A keypoint votes once in a cell, however many candidates it has."""
    cells, best, most = (
        np.empty(((2 * _YAW_REACH + 1) * _MAX_RANGE_STEPS, 4), np.int64),
        np.zeros(4, np.int64),
        0,
    )
    table = np.zeros((1 << _TABLE_BITS, 2), np.int16)
    for i in range(len(standing)):
        for k in range(_cells_of(ballots, i, size, cells) if standing[i] else 0):
            slot = _slot(cells, k)
            table[slot, 0] += table[slot, 1] != ballots.keypoints[i] + 1
            table[slot, 1] = ballots.keypoints[i] + 1
            if table[slot, 0] > most:
                most = table[slot, 0]
                best[0], best[1], best[2], best[3] = (
                    cells[k, 0],
                    cells[k, 1],
                    cells[k, 2],
                    cells[k, 3],
                )
    return best, most


@kernel
def _votes_near(ballots: Ballots, size: float, peak: Array) -> Array:
    cells = np.empty(((2 * _YAW_REACH + 1) * _MAX_RANGE_STEPS, 4), np.int64)
    near = np.zeros(len(ballots.ranges), np.bool_)
    for i in range(len(near)):
        for k in range(_cells_of(ballots, i, size, cells)):
            apart = max(
                abs(cells[k, 0] - peak[0]), abs(cells[k, 1] - peak[1]), abs(cells[k, 2] - peak[2])
            )
            near[i] |= apart <= 1 and (cells[k, 3] - peak[3] + 1) % _YAW_BINS <= 2
    return near


def _with_shuffled_rays(ballots: Ballots) -> Ballots:
    """Wrong matches pile up too, where the map is dense. These ballots show how high."""
    rays = np.random.default_rng(0).permutation(ballots.rays)
    turns = np.arctan2(ballots.rays[:, 1], ballots.rays[:, 0]) - np.arctan2(rays[:, 1], rays[:, 0])
    return ballots._replace(rays=rays, yaws=ballots.yaws + turns)


def voted_matches(ballots: Ballots) -> tuple[Array, int]:
    """Which ballots back the best pose or a near rival, and the best pose's votes above chance."""
    size = _CELL_SHARE * float(np.median(ballots.ranges))
    standing, best = np.ones(len(ballots.ranges), bool), 0
    _, by_chance = _strongest_cell(_with_shuffled_rays(ballots), standing, size)
    for _ in range(_PEAKS):
        peak, votes = _strongest_cell(ballots, standing, size)
        if votes <= _RIVAL_SHARE * best:
            break
        standing &= ~_votes_near(ballots, size, peak)
        best = max(best, votes)
    return ~standing, best - by_chance
