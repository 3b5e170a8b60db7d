"""The exhaustive search with gravity known: TIMs, then yaw, then position (Jiao et al. 2020)."""

import math

import numpy as np

from ..._jit import kernel, light_kernel, plain_int
from ..._types import Array
from ...geometry import argmax, copy_matrix
from .judge import Judge, improve, rough_support, support_to_beat
from .sampling import draw_sorted
from .tims import Arcs, Level, consistent_arcs, line_count
from .upright import solve_pair, solve_three_lines
from .voting import Boxes, position_boxes, vote
from .yaw_search import yaw_modes

_PAIRS_AT_ONCE = 1500  # bounds memory, and the boxes in one vote
_VOTES_A_MODE = 3
_MAX_BOXES = 400  # in one vote
_MAX_TOTAL_BOXES = 100_000  # bounds the time that a hopeless problem takes
_PAIRS_TRIED = 12
_TRIPLES_TRIED = 60


@light_kernel
def _keep_if_better(judge: Judge, pose: Array, best_pose: Array, best_rough: int) -> int:
    rough = rough_support(judge, pose)
    if rough > best_rough:
        copy_matrix(pose, best_pose)
    return max(rough, best_rough)


@kernel
def _try_pairs(judge: Judge, level: Level, boxes: Boxes, winners: Array) -> None:
    """Boxes are loose, so solve some of the winning pairs exactly and polish the best."""
    pose, best_pose, best_rough = np.empty((3, 4)), np.empty((3, 4)), plain_int(0)
    for box in winners[:: len(winners) // _PAIRS_TRIED + 1]:
        for side in (1.0, -1.0):
            if solve_pair(level, boxes.pairs[box, 0], boxes.pairs[box, 1], side, pose):
                best_rough = _keep_if_better(judge, pose, best_pose, best_rough)
    if best_rough >= support_to_beat(judge):
        improve(judge, best_pose)


@kernel
def _try_lines(judge: Judge, level: Level, arcs: Arcs, members: Array) -> None:
    """With no point among the inliers, three lines that agree on yaw give the position."""
    count = line_count(arcs, members)
    if count < support_to_beat(judge):
        return
    pose, best_pose, best_rough = np.empty((3, 4)), np.empty((3, 4)), plain_int(0)
    state, triple = np.ones(1, np.uint64), np.empty(3, np.int64)
    for trial in range(min(_TRIPLES_TRIED, count * (count - 1) * (count - 2) // 2)):
        draw_sorted(state, count, triple)
        i = arcs.partners[members[triple[trial % 3]]]
        j = arcs.partners[members[triple[trial % 3 - 1]]]
        k = arcs.partners[members[triple[trial % 3 - 2]]]
        for side in (1.0, -1.0):
            if solve_three_lines(level, i, j, k, side, pose):
                best_rough = _keep_if_better(judge, pose, best_pose, best_rough)
    if best_rough >= support_to_beat(judge):
        improve(judge, best_pose)


@kernel
def _without(members: Array, removed: Array) -> Array:
    """Both are in increasing order."""
    count = at = 0
    for member in members:
        if at < len(removed) and removed[at] == member:
            at += 1
        else:
            members[count], count = member, count + 1
    return members[:count]


@kernel
def _vote_and_try(judge: Judge, level: Level, boxes: Boxes, seen: Array) -> None:
    """The most voted place may be a chance crowd, so the runners-up get their turn too."""
    standing = np.arange(min(len(boxes.pairs), _MAX_BOXES))
    for _ in range(_VOTES_A_MODE):
        winners, votes = vote(boxes, standing, support_to_beat(judge), judge.keypoint_groups, seen)
        if votes == 0:
            return
        _try_pairs(judge, level, boxes, winners)
        standing = _without(standing, winners)


@kernel
def search(judge: Judge, level: Level, max_pairs: int) -> None:
    """Visit, best bound first, every yaw mode that could beat the judge's best pose."""
    n, size = level.point_count, len(level.rays) // 2
    depth = min(max(int(np.log2(2 * math.pi / (level.tilt_error + level.ray_error))), 4), 9)
    half_width, seen = math.pi / (1 << depth), np.zeros(size + 1, np.int64)
    first = pairs = voted = plain_int(0)
    while pairs < max_pairs and voted < _MAX_TOTAL_BOXES and (first == 0 or first < n):
        end = min(first + _PAIRS_AT_ONCE // (size - first) + 1, n)
        arcs = consistent_arcs(level, first, end)
        modes = yaw_modes(arcs, support_to_beat(judge), depth)
        for _ in range(len(modes.yaws)):
            mode, need = argmax(modes.bounds), support_to_beat(judge)
            if modes.bounds[mode] < need:
                break
            modes.bounds[mode] = 0
            members = modes.arcs[modes.starts[mode] : modes.starts[mode + 1]]
            yaw = modes.yaws[mode]
            boxes = position_boxes(level, arcs, members, (first, end), yaw, half_width, need)
            if len(boxes.pairs) + 1 >= need:
                _vote_and_try(judge, level, boxes, seen)
                voted += len(boxes.pairs)
            if first == 0:
                _try_lines(judge, level, arcs, members)
        first, pairs = max(end, 1), pairs + (end - first) * (size - first)
