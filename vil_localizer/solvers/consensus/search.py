"""The exhaustive search with gravity known: TIMs, then yaw, then position (Jiao et al. 2020)."""

import math

import numpy as np

from ..._base import Array
from ..._jit import inline_kernel, kernel
from ...geometry import argmax, copy_matrix
from ..problem import subproblem
from ..refine import refine
from ..reprojection import indices_below, squared_errors
from .crowds import consistent_arcs
from .groups import (
    Group,
    anchor_count,
    dealing_order,
    explained_by_best,
    members_needed,
    take_group,
)
from .judge import SMALL_CONSENSUS, Judge, improve, rough_support, support_to_beat
from .sampling import draw_sorted
from .tims import LINE_ANCHOR, Arcs, Level, line_count
from .upright import solve_pair, solve_three_lines
from .voting import Boxes, depth_ranges, position_boxes, vote
from .yaw_search import yaw_modes

_PAIRS_AT_ONCE = 1500  # bounds memory, and the boxes in one vote
_MAX_BOXES = 400  # in one vote
_PAIRS_TRIED = 12
_TRIPLES_TRIED = 60


@inline_kernel
def _weigh(judge: Judge, pose: Array, rough: int, best_pose: Array, best_rough: int) -> int:
    """Polish a pose that may win, or keep the nearest miss. Returns the rough support to exceed.

    An outlier close by can spoil the polish, so the next pose then gets its turn too.
    """
    if rough < support_to_beat(judge):
        copy_matrix(pose, best_pose)
        return rough
    improve(judge, pose)
    best_pose[0, 0] = np.nan  # no miss is worth fitting now
    return min(rough, max(judge.best_support[0], best_rough))


@inline_kernel
def _fit_near_miss(judge: Judge, pose: Array, rough: int) -> None:
    """A pose from a few members may miss some of the others until it is fitted.

    For a small consensus this would also bend more chance sets until they pass for true.
    """
    need = support_to_beat(judge)
    if need > SMALL_CONSENSUS and rough >= 2 * need / 3 and not math.isnan(pose[0, 0]):
        near = indices_below(squared_errors(judge.problem, pose), judge.loose_px**2)
        refine(subproblem(judge.problem, near), pose, judge.weights, 2)
        if rough_support(judge, pose) >= need:
            improve(judge, pose)


@inline_kernel
def _try_pairs(judge: Judge, level: Level, boxes: Boxes, winners: Array, is_tried: Array) -> None:
    """Boxes are loose, so solve some of the winning pairs exactly and polish the best."""
    poses, best_rough, last = np.empty((2, 3, 4)), 0, level.point_count
    for k in range(0, len(winners), len(winners) // _PAIRS_TRIED + 1):
        anchor, partner = boxes.pairs[winners[k], 0], boxes.pairs[winners[k], 1]
        is_tried[anchor % len(is_tried), partner] = True
        for point in (anchor, last):  # not the anchor alone, whose noise may spoil every pair
            for side in (1.0, -1.0):
                if point < level.point_count and solve_pair(level, point, partner, side, poses[0]):
                    rough = rough_support(judge, poses[0])
                    if rough > best_rough:
                        best_rough = _weigh(judge, poses[0], rough, poses[1], best_rough)
        last = partner
    _fit_near_miss(judge, poses[1], best_rough)


@kernel
def _arcs_are_explained(group: Group, arcs: Arcs, members: Array) -> bool:
    for arc in members:
        anchor, partner = arcs.anchors[arc], arcs.partners[arc]
        if not (group.explained[partner] and (anchor == LINE_ANCHOR or group.explained[anchor])):
            return False
    return True


@kernel
def _still_open(group: Group, boxes: Boxes, members: Array, is_tried: Array) -> Array:
    """A pair that was solved, or that the best pose explains, would lead to nothing new."""
    kept, count = np.empty(len(members), np.int64), 0
    for box in members:
        anchor, partner = boxes.pairs[box, 0], boxes.pairs[box, 1]
        is_explained = group.explained[anchor] and group.explained[partner]
        if not (is_explained or is_tried[anchor % len(is_tried), partner]):
            kept[count], count = box, count + 1
    return kept[:count]


@inline_kernel
def _try_lines(judge: Judge, group: Group, arcs: Arcs, members: Array) -> None:
    """With no point among the inliers, three lines that agree on yaw give the position."""
    count = line_count(arcs, members)
    if count < members_needed(judge, group) or _arcs_are_explained(group, arcs, members[:count]):
        return
    pose, best_pose, best_rough = np.empty((3, 4)), np.empty((3, 4)), 0
    state, triple, explained = np.ones(1, np.uint64), np.empty(3, np.int64), group.explained
    for trial in range(min(_TRIPLES_TRIED, count * (count - 1) * (count - 2) // 2)):
        draw_sorted(state, count, triple)
        i = arcs.partners[members[triple[trial % 3]]]
        j = arcs.partners[members[triple[trial % 3 - 1]]]
        k = arcs.partners[members[triple[trial % 3 - 2]]]
        if explained[i] and explained[j] and explained[k]:
            continue
        for side in (1.0, -1.0):
            if solve_three_lines(group.level, i, j, k, side, pose):
                rough = rough_support(judge, pose)
                if rough > best_rough:
                    best_rough = _weigh(judge, pose, rough, best_pose, best_rough)
    _fit_near_miss(judge, best_pose, best_rough)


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


@inline_kernel
def _vote_and_try(judge: Judge, group: Group, boxes: Boxes, seen: Array, is_tried: Array) -> None:
    """The most voted place may be a chance crowd, so every other with enough votes gets a turn."""
    standing = np.empty(min(len(boxes.pairs), _MAX_BOXES), np.int64)
    for box in range(len(standing)):
        standing[box] = box
    while True:
        open_boxes = _still_open(group, boxes, standing, is_tried)
        if len(open_boxes) < _PAIRS_TRIED:  # a vote would cost more than solving each
            start = 0
            for end in range(1, len(open_boxes) + 1):  # an anchor at a time
                anchor = boxes.pairs[open_boxes[start], 0]
                if end == len(open_boxes) or boxes.pairs[open_boxes[end], 0] != anchor:
                    _try_pairs(judge, group.level, boxes, open_boxes[start:end], is_tried)
                    start = end
            return
        need = members_needed(judge, group)
        winners, votes = vote(boxes, standing, need, group.keypoint_groups, seen)
        if votes == 0:
            return
        _try_pairs(
            judge, group.level, boxes, _still_open(group, boxes, winners, is_tried), is_tried
        )
        standing = _without(standing, winners)


@inline_kernel
def _search_anchors(
    judge: Judge, group: Group, first: int, end: int, depth: int, seen: Array
) -> int:
    """Visit, best bound first, every yaw mode that could win. Returns the boxes voted on."""
    level, need, voted = group.level, members_needed(judge, group), 0
    arcs, half_width = consistent_arcs(level, first, end, need), math.pi / (1 << depth)
    modes = yaw_modes(arcs, need, depth)
    is_tried = np.zeros((end - first, len(group.explained)), np.bool_)  # a row for each anchor
    for _ in range(len(modes.yaws)):
        mode, need = argmax(modes.bounds), members_needed(judge, group)
        if modes.bounds[mode] < need:
            break
        modes.bounds[mode] = 0
        members = modes.arcs[modes.starts[mode] : modes.starts[mode + 1]]
        if _arcs_are_explained(group, arcs, members):
            continue
        yaw = modes.yaws[mode]
        ranges = depth_ranges(level, arcs, members, (first, end), yaw, half_width, need)
        if len(ranges) + 1 >= need:
            boxes = position_boxes(level, ranges, yaw, half_width)
            _vote_and_try(judge, group, boxes, seen, is_tried)
            voted += len(boxes.pairs)
        if first == 0:
            _try_lines(judge, group, arcs, members)
    return voted


@inline_kernel
def search(
    judge: Judge, level: Level, count: int, depth: int, max_pairs: int, max_boxes: int
) -> bool:
    """Try every place that could beat the judge's best pose. False if a cap ended it first.

    It deals the correspondences into `count` groups, and halves yaw `depth` times.
    """
    explained, score = explained_by_best(judge), judge.best_score[0]
    order, seen = (
        dealing_order(explained, level.point_count),
        np.zeros(len(explained) + 1, np.int64),
    )
    pairs = boxes = 0
    for index in range(count):
        if judge.best_score[0] > score:
            explained, score = explained_by_best(judge), judge.best_score[0]
        group = take_group(judge, level, order[index::count], explained, count)
        size, first = len(group.explained), 0
        while True:  # at least once, for a consensus of lines alone
            if pairs >= max_pairs or boxes >= max_boxes:
                return False
            anchors = anchor_count(group, members_needed(judge, group))
            end = max(min(first + _PAIRS_AT_ONCE // max(size - first, 1) + 1, anchors), first)
            boxes += _search_anchors(judge, group, first, end, depth, seen)
            first, pairs = end, pairs + (end - first) * (size - first)
            if first >= anchors:
                break
    return True
