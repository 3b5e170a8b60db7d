"""Splits the correspondences, so that ruling out a large consensus takes few pairs.

However N correspondences are dealt into G groups, a consensus of K has at least ⌈K / G⌉ members in
one of them. So it is enough to search each group for that many, which takes N² / 2G pairs.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...geometry import row, set_row
from ..reprojection import squared_errors
from .judge import SMALL_CONSENSUS, Judge, support_to_beat
from .tims import Level


class Group(NamedTuple):
    level: Level
    keypoint_groups: Array
    explained: Array  # whether each member is near the best pose
    group_count: int


@kernel
def explained_by_best(judge: Judge) -> Array:
    """A consensus of these alone is the best pose again, which was polished on all of them.

    A small consensus explains nothing: one outlier can bend it, so it is worth finding again.
    """
    errors = squared_errors(judge.problem, judge.best_pose)
    explained = np.zeros(len(errors), np.bool_)
    for i in range(len(errors) if judge.best_support[0] > SMALL_CONSENSUS else 0):
        explained[i] = errors[i] <= judge.loose_px**2
    return explained


@kernel
def dealing_order(explained: Array, point_count: int) -> Array:
    """Points, then lines; of each, the unexplained first, so that only they need be anchors."""
    order, count = np.empty(len(explained), np.int64), 0
    for first, end in ((0, point_count), (point_count, len(explained))):
        for wanted in (False, True):
            for i in range(first, end):
                if explained[i] == wanted:
                    order[count], count = i, count + 1
    return order


@kernel
def take_group(judge: Judge, level: Level, members: Array, explained: Array, count: int) -> Group:
    size, points = len(members), 0
    rays, places = np.empty((2 * size, 3)), np.empty((2 * size, 3))
    keypoint_groups, own_explained = np.empty(size, np.int64), np.empty(size, np.bool_)
    for k, i in enumerate(members):
        points += i < level.point_count
        keypoint_groups[k], own_explained[k] = judge.keypoint_groups[i], explained[i]
        for end in range(2):
            set_row(rays, 2 * k + end, row(level.rays, 2 * i + end))
            set_row(places, 2 * k + end, row(level.places, 2 * i + end))
    own = Level(level.R_level_camera, rays, places, points, level.ray_error, level.tilt_error)
    return Group(own, keypoint_groups, own_explained, count)


@kernel
def members_needed(judge: Judge, group: Group) -> int:
    """A consensus that beats the best has this many members in some group."""
    return -(-support_to_beat(judge) // group.group_count)


@kernel
def anchor_count(group: Group, need: int) -> int:
    """How many of the first points can begin a consensus of `need` with an unexplained member."""
    end = len(group.explained)
    while end > 0 and group.explained[end - 1]:
        end -= 1
    return max(min(end, group.level.point_count, len(group.explained) - need + 1), 0)
