"""Rejects false loops against the metric odometry, and places the parts in one frame."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...._base import Array
from ....geometry import invert, level_anchor, pose_error
from .loops import PLACE_KEYFRAMES, Loop

# How far odometry may drift, over a path, before a loop that says so is called false.
_DRIFT_SHARE, _DRIFT_FLOOR = 0.03, 0.15
_TURN_DRIFT, _TURN_FLOOR = math.radians(0.1), math.radians(2)
_MIN_SUPPORT = 3
_RIVAL_SHARE = 0.7
# Three sigmas make a degree, which swings a camera by 0.1 m about a wall 6 m away.
_MOST_HEADING_SIGMA = math.radians(1) / 3


def _fits(
    T_first: Array, T_second: Array, path: float, loops: Sequence[Loop], lever: float = 0.0
) -> bool:
    metres, radians = np.linalg.norm(pose_error(T_first, T_second).reshape(2, 3), axis=1)
    own_radians = 3 * sum(loop.rotation_sigma for loop in loops)
    own_metres = 3 * sum(loop.position_sigma for loop in loops) + own_radians * lever
    return bool(
        metres < _DRIFT_FLOOR + _DRIFT_SHARE * path + own_metres
        and radians < _TURN_FLOOR + _TURN_DRIFT * path + own_radians
    )


class LoopChecker:
    def __init__(self, poses: Sequence[Array], rigid_part: int | None) -> None:
        """`poses` are each part's keyframes. The rigid part is a finished map, with no drift."""
        self._poses, self._rigid_part = poses, rigid_part
        self._paths = [
            np.append(0, np.linalg.norm(np.diff(p[:, :3, 3], axis=0), axis=1).cumsum())
            * (k != rigid_part)
            for k, p in enumerate(poses)
        ]

    def _found_pose(self, loop: Loop) -> Array:
        return self._poses[loop.place[0]][loop.place[1]] @ loop.T_place_query

    def _path(self, first: tuple[int, int], second: tuple[int, int]) -> float:
        return float(abs(self._paths[first[0]][first[1]] - self._paths[first[0]][second[1]]))

    def _agree(self, a: Loop, b: Loop) -> bool:
        """Whether odometry carries one loop onto another that joins the same parts alike."""
        own = self._poses[a.query[0]]
        step = invert(own[a.query[1]]) @ own[b.query[1]]
        path = self._path(a.query, b.query) + self._path(a.place, b.place)
        return _fits(
            self._found_pose(a) @ step,
            self._found_pose(b),
            path,
            (a, b),
            float(np.linalg.norm(step[:3, 3])),
        )

    def _supported(self, loops: list[Loop]) -> list[Loop]:
        """The loops around the best supported one, unless another group is almost as large."""
        sample = loops[:: len(loops) // 40 + 1]
        agree = np.array([[self._agree(a, b) for b in loops] for a in sample])
        best = agree[agree.sum(axis=1).argmax()]
        rival = (agree & ~best).sum(axis=1).max()
        is_clear = best.sum() >= _MIN_SUPPORT and rival < _RIVAL_SHARE * best.sum()
        return [loop for loop, kept in zip(loops, best, strict=True) if kept and is_clear]

    def _heading_sigma(self, loops: Sequence[Loop]) -> float:
        """Of a level, rigid session that these loops place.

        Loops to one place share its landmarks' errors, so together they count as one.
        """
        places, information = np.array([loop.place[1] for loop in loops]), np.zeros((4, 4))
        found = [self._found_pose(loop) for loop in loops]
        for loop, T in zip(loops, found, strict=True):
            x, y, _ = T[:3, 3] - found[0][:3, 3]
            by_placement = np.column_stack([np.eye(6, 3), [-y, x, 0, 0, 0, 1]])
            J = np.kron(np.eye(2), T[:3, :3].T) @ by_placement
            sharing = np.count_nonzero(np.abs(places - loop.place[1]) <= 2 * PLACE_KEYFRAMES)
            information += J.T @ np.linalg.solve(loop.covariance, J) / sharing
        return math.sqrt(np.linalg.inv(information)[3, 3])

    def _holds(self, loops: Sequence[Loop]) -> bool:
        """Sessions are later adjusted against each other, but only loops tie one to a map."""
        is_to_map = bool(loops) and loops[0].place[0] == self._rigid_part
        return not is_to_map or self._heading_sigma(loops) < _MOST_HEADING_SIGMA

    def true_loops(self, loops: Sequence[Loop]) -> list[Loop]:
        groups = defaultdict(list)
        for loop in loops:
            part, index = loop.query
            if part != loop.place[0] or _fits(
                self._found_pose(loop),
                self._poses[part][index],
                self._path(loop.query, loop.place),
                [loop],
            ):
                groups[part, loop.place[0]].append(loop)
        supported = map(self._supported, groups.values())
        return [loop for group in supported if self._holds(group) for loop in group]

    def placements(self, loops: Sequence[Loop], first: int) -> dict[int, Array]:
        """T_map_part for every part that loops join to the first, whose frame the map takes."""
        placed, best_first = {first: np.eye(4)}, sorted(loops, key=lambda loop: loop.position_sigma)
        while joining := next(
            (x for x in best_first if (x.query[0] in placed) != (x.place[0] in placed)), None
        ):
            (part, index), other = joining.query, joining.place[0]
            T_other_part = level_anchor(self._found_pose(joining), self._poses[part][index])
            if other in placed:
                placed[part] = placed[other] @ T_other_part
            else:
                placed[other] = placed[part] @ invert(T_other_part)
        return placed
