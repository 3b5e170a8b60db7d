"""Filters candidate matches by voting for the camera's place and yaw (Lynen et al. 2020, 8.5).

With gravity known, a match leaves the camera a surface in (x, y, z, yaw): any yaw, any range. The
map's view of the landmark narrows the yaw, and the keypoint's size narrows the range.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import light_kernel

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


@light_kernel
def _tally(
    ballots: Ballots, standing: Array, size: float, cells: Array, table: Array, peak: Array
) -> int:
    """Fills `peak` with the strongest cell, and returns its votes.

    A keypoint votes once in a cell, however many candidates it has.
    """
    most = 0
    for i in range(len(standing)):
        for k in range(_cells_of(ballots, i, size, cells) if standing[i] else 0):
            x, y, z, yaw = cells[k, 0], cells[k, 1], cells[k, 2], cells[k, 3]
            mixed = x * 73856093 ^ y * 19349663 ^ z * 83492791 ^ yaw * 49979687
            slot = (mixed * 2654435761 >> 20) & ((1 << _TABLE_BITS) - 1)
            table[slot, 0] += table[slot, 1] != ballots.keypoints[i] + 1
            table[slot, 1] = ballots.keypoints[i] + 1
            if table[slot, 0] > most:
                most = table[slot, 0]
                peak[0], peak[1], peak[2], peak[3] = x, y, z, yaw
    return most


@light_kernel
def _strike_near(ballots: Ballots, standing: Array, size: float, cells: Array, peak: Array) -> None:
    for i in range(len(standing)):
        for k in range(_cells_of(ballots, i, size, cells) if standing[i] else 0):
            if (
                -1 <= cells[k, 0] - peak[0] <= 1
                and -1 <= cells[k, 1] - peak[1] <= 1
                and -1 <= cells[k, 2] - peak[2] <= 1
                and (cells[k, 3] - peak[3] + 1) % _YAW_BINS <= 2
            ):
                standing[i] = False


def _with_shuffled_rays(ballots: Ballots) -> Ballots:
    """Wrong matches pile up too, where the map is dense. These ballots show how high."""
    rays = np.random.default_rng(0).permutation(ballots.rays)
    turns = np.arctan2(ballots.rays[:, 1], ballots.rays[:, 0]) - np.arctan2(rays[:, 1], rays[:, 0])
    return ballots._replace(rays=rays, yaws=ballots.yaws + turns)


def voted_matches(ballots: Ballots, least_lead: float) -> Array | None:
    """Which ballots back the best pose or a near rival; None if it leads chance by fewer votes."""
    size = _CELL_SHARE * float(np.median(ballots.ranges))
    cells = np.empty(((2 * _YAW_REACH + 1) * _MAX_RANGE_STEPS, 4), np.int64)
    standing = np.ones(len(ballots.ranges), bool)

    def strongest(ballots: Ballots) -> tuple[Array, int]:
        table, peak = np.zeros((1 << _TABLE_BITS, 2), np.int16), np.zeros(4, np.int64)
        return peak, _tally(ballots, standing, size, cells, table, peak)

    peak, best = strongest(ballots)
    if best < least_lead or best - strongest(_with_shuffled_rays(ballots))[1] < least_lead:
        return None
    _strike_near(ballots, standing, size, cells, peak)
    for _ in range(_PEAKS - 1):
        peak, votes = strongest(ballots)
        if votes <= _RIVAL_SHARE * best:
            break
        _strike_near(ballots, standing, size, cells, peak)
    return ~standing
