"""Prioritized progressive voting on the camera's position (Jiao et al. 2020, section IV-B).

With yaw fixed, a point and one more point or line confine the camera to a box. Voting finds the
place inside the boxes of the most correspondences, one axis after another, best first.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel, light_kernel
from ...geometry import cross, dot, norm, row, scale, sub
from .tims import Arcs, Level, line_count, yawed

_FAR = 1e30
_NEAREST, _FARTHEST, _ANCHOR, _PARTNER = range(4)  # the columns of a range of depth


class Boxes(NamedTuple):
    low: Array  # (boxes, 3)
    high: Array
    pairs: Array  # (boxes, 2): the two correspondences that made each box


@kernel
def depth_from_point(
    a: Vec3, b: Vec3, D: Vec3, ray_error: float, turn_error: float
) -> tuple[float, float]:
    """The law of sines in the triangle of the camera and two points D apart, seen along a and b."""
    slack = ray_error + turn_error
    height, change = norm(cross(D, b)), slack * abs(dot(D, b))
    sine = norm(cross(a, b))
    nearest = (height - change - 0.5 * slack * slack * norm(D)) / (sine + 2 * ray_error)
    return max(nearest, 0.0), (height + change) / max(sine - 2 * ray_error, 1 / _FAR)


@light_kernel
def _depth_from_line(
    a: Vec3, first: Vec3, second: Vec3, D: Vec3, ray_error: float, turn_error: float
) -> tuple[float, float]:
    """The depth along a at which a point D short of it lies on the segment's plane."""
    normal = cross(first, second)
    slope, offset = dot(normal, a), dot(normal, D)
    slope, offset = abs(slope), offset * math.copysign(1.0, slope)
    slope_error = ray_error * (norm(normal) + norm(cross(a, first)) + norm(cross(a, second)))
    offset_error = ray_error * (norm(cross(D, first)) + norm(cross(D, second)))
    offset_error += turn_error * norm(normal) * norm(D)
    nearest = max(offset - offset_error, 0.0) / (slope + slope_error)
    if slope <= slope_error:
        return nearest, _FAR
    return nearest, (offset + offset_error) / (slope - slope_error)


@light_kernel
def _depth_range(
    level: Level, anchor: int, partner: int, cos: float, sin: float, turn_error: float
) -> tuple[float, float]:
    rays, places = level.rays, level.places
    start, end = row(places, 2 * partner), row(places, 2 * partner + 1)
    middle = sub(start, scale(sub(start, end), 0.5))
    a, D = row(rays, 2 * anchor), yawed(sub(row(places, 2 * anchor), middle), cos, sin)
    first, second = row(rays, 2 * partner), row(rays, 2 * partner + 1)
    if partner < level.point_count:
        return depth_from_point(a, first, D, level.ray_error, turn_error)
    return _depth_from_line(a, first, second, D, level.ray_error, turn_error)


@kernel
def _keep_crowded(ranges: Array, crowd: int) -> int:
    """Keep, in place, the depth ranges that share some depth with `crowd` - 1 others or more."""
    nearest, farthest = np.inf, -np.inf
    for k in range(len(ranges)):
        crossing, depth = 0, ranges[k, _NEAREST]
        for other in range(len(ranges)):
            crossing += (ranges[other, _NEAREST] <= depth) & (depth <= ranges[other, _FARTHEST])
        if crossing >= crowd:
            nearest, farthest = min(nearest, depth), max(farthest, depth)
    kept = 0
    for k in range(len(ranges)):
        if ranges[k, _NEAREST] <= farthest and nearest <= ranges[k, _FARTHEST]:
            for part in range(4):
                ranges[kept, part] = ranges[k, part]
            kept += 1
    return kept


@kernel
def depth_ranges(
    level: Level,
    arcs: Arcs,
    members: Array,
    anchors: tuple[int, int],
    yaw: float,
    half_width: float,
    need: int,
) -> Array:
    """A row for each pair, of those anchors (first, end) that may reach `need`.

    An anchor's boxes all lie along its ray, so their depths alone rule most anchors out.
    """
    lines, turn_error = line_count(arcs, members), half_width + level.tilt_error
    ranges = np.empty((len(members) + lines * (anchors[1] - anchors[0]), 4))
    cos, sin, count, end = math.cos(yaw), math.sin(yaw), 0, lines
    for anchor in range(anchors[0], anchors[1]):
        start, found = end, count
        while end < len(members) and arcs.anchors[members[end]] == anchor:
            end += 1
        if 1 + lines + end - start < need:
            continue
        for k in range(start - lines, end):
            partner = arcs.partners[members[k if k >= start else start - 1 - k]]
            nearest, farthest = _depth_range(level, anchor, partner, cos, sin, turn_error)
            ranges[found, _NEAREST], ranges[found, _FARTHEST] = nearest, farthest
            ranges[found, _ANCHOR], ranges[found, _PARTNER] = anchor, partner
            found += nearest <= farthest
        count += _keep_crowded(ranges[count:found], need - 1)
    return ranges[:count]


@kernel
def position_boxes(level: Level, ranges: Array, yaw: float, half_width: float) -> Boxes:
    """Where in the map each range of depth puts the camera."""
    count, error = len(ranges), half_width + level.tilt_error + level.ray_error
    boxes = Boxes(np.empty((count, 3)), np.empty((count, 3)), np.empty((count, 2), np.int64))
    cos, sin = math.cos(yaw), math.sin(yaw)
    for box in range(count):
        nearest, farthest = ranges[box, _NEAREST], ranges[box, _FARTHEST]
        anchor = boxes.pairs[box, 0] = int(ranges[box, _ANCHOR])
        boxes.pairs[box, 1] = int(ranges[box, _PARTNER])
        place, ray = row(level.places, 2 * anchor), yawed(row(level.rays, 2 * anchor), cos, -sin)
        for axis in range(3):
            least, most = ray[axis] - error, ray[axis] + error
            boxes.low[box, axis] = place[axis] - max(nearest * most, farthest * most)
            boxes.high[box, axis] = place[axis] - min(nearest * least, farthest * least)
    return boxes


@kernel
def _containing(boxes: Boxes, members: Array, axis: int, place: float) -> Array:
    inside, count = np.empty(len(members) + 1, np.int64), 0
    for box in members:
        inside[count] = box
        count += (boxes.low[box, axis] <= place) & (place <= boxes.high[box, axis])
    return inside[:count]


@kernel
def _tally(boxes: Boxes, members: Array, axis: int, need: int, groups: Array, seen: Array) -> Array:
    """For each box's lower face, the number of distinct keypoints whose boxes reach it.

    The best place is always at such a face; one that the next face outdoes gets no votes.
    `seen` is scratch; its last entry counts its uses.
    """
    low, high, pairs = boxes
    votes = np.zeros(len(members), np.int64)
    for k in range(len(members)):
        place, crossing, first_end, next_start = low[members[k], axis], 0, np.inf, np.inf
        for box in members:
            inside = (low[box, axis] <= place) & (place <= high[box, axis])
            crossing += inside
            first_end = min(first_end, high[box, axis] if inside else np.inf)
            next_start = min(next_start, low[box, axis] if low[box, axis] > place else np.inf)
        if crossing + 1 < need or next_start <= first_end:
            continue
        seen[-1] += 1
        for box in members:
            if low[box, axis] <= place <= high[box, axis]:
                for side in range(2):
                    votes[k] += seen[groups[pairs[box, side]]] != seen[-1]
                    seen[groups[pairs[box, side]]] = seen[-1]
    return votes


@kernel
def _take_best(
    boxes: Boxes, members: Array, axis: int, votes: Array, need: int
) -> tuple[Array, int]:
    """The boxes at the best face not yet taken, and its votes; no boxes if under `need`."""
    best = 0
    for k in range(len(votes)):
        best = k if votes[k] > votes[best] else best
    if len(votes) == 0 or votes[best] < need:
        return members[:0], 0
    count, votes[best] = votes[best], 0
    return _containing(boxes, members, axis, boxes.low[members[best], axis]), count


@kernel
def vote(boxes: Boxes, members: Array, need: int, groups: Array, seen: Array) -> tuple[Array, int]:
    """The boxes that share the best place, and its votes; no boxes if it has under `need`.

    A consensus of k has at least k - 1 boxes, so places with fewer are passed over.
    """
    x, y, z = 0, 1, 2
    winners, most = members[:0], 0
    x_votes = _tally(boxes, members, x, need, groups, seen)
    while True:
        along_x, count = _take_best(boxes, members, x, x_votes, need)
        if count == 0:
            return winners, most
        y_votes = _tally(boxes, along_x, y, need, groups, seen)
        while True:
            along_y, count = _take_best(boxes, along_x, y, y_votes, need)
            if count == 0:
                break
            z_votes = _tally(boxes, along_y, z, need, groups, seen)
            along_z, count = _take_best(boxes, along_y, z, z_votes, need)
            if count > 0:
                winners, most, need = along_z, count, count + 1
