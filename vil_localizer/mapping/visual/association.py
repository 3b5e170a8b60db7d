"""Matches posed views in pairs, and joins the matches into multi-view tracks."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array, Progress
from ..._jit import kernel
from ...geometry import cross, dot, norm, row, scale, vec
from .views import View

# Near neighbours match best, and far ones give the baseline.
_NEIGHBOUR_RANKS = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 21, 30])
_METRES_A_RADIAN = 2.0
_MIN_AXIS_COSINE = math.cos(math.radians(60))
_EPIPOLAR_PX = 5.0  # wide, because given poses are not exact
_CHECKED_PAIRS = 25
_MAX_DISTANCE2 = 260**2
_RATIO2, _FREE_RATIO2 = 0.9**2, 0.8**2  # along an epipolar line, and over a whole image


def view_places(T_map_views: Array) -> Array:
    """Points that are close where the cameras are close and look the same way."""
    return np.hstack([T_map_views[:, :3, 3], _METRES_A_RADIAN * T_map_views[:, :3, 2]])


def choose_pairs(T_map_views: Array, ranks: Array = _NEIGHBOUR_RANKS) -> Array:
    """(pairs, 2) views that are close and look the same way."""
    axes, places = T_map_views[:, :3, 2], view_places(T_map_views)
    ranks = ranks[ranks < len(places) - 1]
    _, neighbours = cKDTree(places).query(places, k=(ranks + 2).tolist())
    pairs = np.column_stack([np.repeat(np.arange(len(places)), len(ranks)), neighbours.ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    facing = (axes[pairs[:, 0]] * axes[pairs[:, 1]]).sum(axis=1) > _MIN_AXIS_COSINE
    return pairs[facing & (pairs[:, 0] != pairs[:, 1])]


@kernel
def _distance2(first: Array, i: int, second: Array, j: int) -> int:
    total = np.int32(0)
    for k in range(first.shape[1]):
        difference = np.int16(np.int16(first[i, k]) - np.int16(second[j, k]))
        total = np.int32(total + np.int32(np.int32(difference) * np.int32(difference)))
    return int(total)


@kernel
def _match_along_epipolar_lines(
    rays: Array,
    descriptors: Array,
    other_rays: Array,
    other_descriptors: Array,
    baseline: Array,
    tolerance: float,
    ratio2: float,
) -> Array:
    """Rows (i, j, squared distance) that are each other's clear best among the feasible pairs."""
    count, other_count, direction = len(rays), len(other_rays), vec(baseline)
    matches, other_best = np.zeros((count, 3), np.int64), np.full(other_count, 1 << 30)
    for i in range(count):
        ray, normal = row(rays, i), cross(direction, row(rays, i))
        normal = scale(normal, 1.0 / max(norm(normal), 1e-12))
        best, rival = 1 << 30, 1 << 30
        for j in range(other_count):
            other = row(other_rays, j)
            if abs(dot(normal, other)) > tolerance or dot(cross(ray, other), normal) < -tolerance:
                continue
            distance2 = _distance2(descriptors, i, other_descriptors, j)
            other_best[j] = min(other_best[j], distance2)
            # The same corner on another pyramid level is no rival.
            is_twin = norm(cross(other, row(other_rays, matches[i, 1]))) < tolerance
            if not is_twin:
                rival = min(rival, max(best, distance2))
            if distance2 < best:
                best, matches[i, 1] = distance2, j
        matches[i, 0], matches[i, 2] = i, best if best < ratio2 * rival else 1 << 30
    kept = 0
    for i in range(count):
        if matches[i, 2] < _MAX_DISTANCE2 and matches[i, 2] == other_best[matches[i, 1]]:
            matches[kept, 0], matches[kept, 1], matches[kept, 2] = i, matches[i, 1], matches[i, 2]
            kept += 1
    return matches[:kept]


def _match_pair(
    first: View, second: View, T_map_first: Array, T_map_second: Array, everywhere: bool = False
) -> Array:
    tolerance = _EPIPOLAR_PX / first.camera.focal_px
    return _match_along_epipolar_lines(
        first.bearings @ T_map_first[:3, :3].T,
        first.keypoints.descriptors,
        second.bearings @ T_map_second[:3, :3].T,
        second.keypoints.descriptors,
        (T_map_second[:3, 3] - T_map_first[:3, 3]) * (not everywhere),  # no baseline, no constraint
        tolerance,
        _FREE_RATIO2 if everywhere else _RATIO2,
    )


@kernel
def _share_a_view(first: int, second: int, following: Array, view_of: Array) -> bool:
    a = first
    while a >= 0:
        b = second
        while b >= 0:
            if view_of[a] == view_of[b]:
                return True
            b = following[b]
        a = following[a]
    return False


@kernel
def join_tracks(matches: Array, view_of: Array) -> Array:
    """Label keypoints by track, taking matches in order unless one view would appear twice."""
    labels, following = np.arange(len(view_of)), np.full(len(view_of), -1)
    for k in range(len(matches)):
        first, second = labels[matches[k, 0]], labels[matches[k, 1]]
        if first == second or _share_a_view(first, second, following, view_of):
            continue
        last = second
        labels[last] = first
        while following[last] >= 0:
            last = following[last]
            labels[last] = first
        following[last], following[first] = following[first], second
    return labels


def share_explained(views: Sequence[View], T_map_views: Array) -> float:
    """Of the matches that appearance alone finds, the share that the poses agree with."""
    pairs, found, explained = choose_pairs(T_map_views), 0, 0
    for a, b in pairs[:: len(pairs) // _CHECKED_PAIRS + 1]:
        free = _match_pair(views[a], views[b], T_map_views[a], T_map_views[b], everywhere=True)
        posed = _match_pair(views[a], views[b], T_map_views[a], T_map_views[b])
        found += len(free)
        explained += np.isin(free[:, :2] @ [1, 1 << 20], posed[:, :2] @ [1, 1 << 20]).sum()
    return explained / found if found else 1.0


def match_pairs(
    views: Sequence[View], T_map_views: Array, pairs: Array, progress: Progress
) -> Array:
    """Rows of two keypoints, numbered through the views, and their squared distance."""
    starts, found = (
        np.cumsum([0, *(len(view.bearings) for view in views)]),
        [np.empty((0, 3), np.int64)],
    )
    for a, b in progress(pairs.tolist(), "Matching images", len(pairs)):
        matches = _match_pair(views[a], views[b], T_map_views[a], T_map_views[b])
        found.append(matches + np.array([starts[a], starts[b], 0]))
    return np.concatenate(found)
