"""Branch-and-bound on yaw (Jiao et al. 2020, section IV-A).

The bound differs from the paper's count of all pairs, which chance pairs swamp. The first point
of any consensus set pairs with all of its other points. So an interval of yaw holds no larger
consensus than its consistent lines, plus the best anchor with its consistent partners.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel
from .tims import LINE_ANCHOR, Arcs


class YawModes(NamedTuple):
    """Every finest interval that may hold the needed consensus, with its arcs."""

    yaws: Array
    bounds: Array
    starts: Array  # mode k has arcs[starts[k]:starts[k + 1]]
    arcs: Array


@kernel
def _inherit(arcs: Arcs, parent: Array, low: float, high: float, child: Array) -> int:
    """Copy the parent's arcs that reach into the interval."""
    lows, highs, count = arcs.low, arcs.high, 0
    for arc in parent:
        child[count] = arc
        count += (lows[arc] <= high) & (highs[arc] >= low)
    return count


@kernel
def _bound_and_prune(arcs: Arcs, members: Array, need: int) -> tuple[int, int]:
    """The upper bound, and how many arcs are left once hopeless anchors are dropped in place."""
    anchors, partners = arcs.anchors, arcs.partners
    lines = bound = kept = start = 0
    while start < len(members):
        anchor, end, distinct, previous = anchors[members[start]], start, 0, -1
        while end < len(members) and anchors[members[end]] == anchor:
            distinct += partners[members[end]] != previous
            previous, end = partners[members[end]], end + 1
        if anchor == LINE_ANCHOR:
            lines = distinct
        else:
            bound = max(bound, distinct)
        if anchor == LINE_ANCHOR or 1 + distinct + lines >= need:
            for k in range(start, end):
                members[kept] = members[k]
                kept += 1
        start = end
    return 1 + bound + lines, kept


@kernel
def _with_room(buffer: Array, size: int) -> Array:
    if size <= len(buffer):
        return buffer
    grown = np.empty(2 * size, np.int64)
    for k in range(len(buffer)):
        grown[k] = buffer[k]
    return grown


@kernel
def yaw_modes(arcs: Arcs, need: int, depth: int) -> YawModes:
    """Halve [-π, π] `depth` times, dropping every interval whose bound is below `need`."""
    total, leaves = len(arcs.low), 1 << depth
    lists, sizes = np.empty((depth + 1, total + 1), np.int64), np.empty(depth + 1, np.int64)
    for arc in range(total):
        lists[0, arc] = arc
    sizes[0] = total
    yaws, bounds = np.empty(leaves), np.empty(leaves, np.int64)
    starts, found, count = np.zeros(leaves + 1, np.int64), np.empty(total, np.int64), 0
    level, index = 1, 0
    while level > 0:
        width = 2 * math.pi / (1 << level)
        low = -math.pi + index * width
        size = _inherit(arcs, lists[level - 1, : sizes[level - 1]], low, low + width, lists[level])
        bound, sizes[level] = _bound_and_prune(arcs, lists[level, :size], need)
        if bound >= need and level < depth:
            level, index = level + 1, 2 * index
            continue
        if bound >= need:
            yaws[count], bounds[count] = low + 0.5 * width, bound
            starts[count + 1] = starts[count] + sizes[level]
            found = _with_room(found, starts[count + 1])
            for k in range(sizes[level]):
                found[starts[count] + k] = lists[level, k]
            count += 1
        while index & 1:
            level, index = level - 1, index >> 1
        index += 1
    return YawModes(yaws[:count], bounds[:count], starts[: count + 1], found)
