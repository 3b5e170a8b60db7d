"""Finds, with no angle worked out, the few partners that could join an anchor in a consensus.

A partner confines the yaw to an arc, and over that arc the anchor's depth to a range. The partners
in a consensus all overlap in both. So one that overlaps too few others is dropped, until none is.
"""

import math

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel
from ...geometry import cross, dot, norm, row, sub
from .tims import (
    Arcs,
    Level,
    append_arc,
    append_line,
    arc_ends,
    may_be_in_front,
    sinusoid,
    tim_bound,
    yawed,
)
from .voting import depth_from_point

# Points lie in blocks of this many, one row after another, so that each loop is whole vectors.
_LANES = 16
# A region's rows: the cosine and sine of its arc's middle, and of half its width; then its depths.
_COS, _SIN, _HALF_COS, _HALF_SIN, _NEAREST, _FARTHEST = range(6)
_SIDE = 6 * _LANES
_ROUNDING = 2e-6  # covers that of float32
_MOST_REGIONS = 1000  # comparing them all costs their square


@kernel
def _point_blocks(level: Level) -> Array:
    """Rays, then places."""
    blocks = np.zeros((level.point_count // _LANES + 1, 6 * _LANES))
    for i in range(level.point_count):
        for axis in range(3):
            blocks[i // _LANES, axis * _LANES + i % _LANES] = level.rays[2 * i, axis]
            blocks[i // _LANES, (3 + axis) * _LANES + i % _LANES] = level.places[2 * i, axis]
    return blocks


@kernel
def _ray_and_offset(block: Array, k: int, place: Vec3) -> tuple[Vec3, Vec3]:
    own = block[3 * _LANES + k], block[4 * _LANES + k], block[5 * _LANES + k]
    return (block[k], block[_LANES + k], block[2 * _LANES + k]), sub(place, own)


@kernel
def _block_arcs(level: Level, anchor: int, block: Array, regions: Array) -> None:
    """The anchor's two arcs with each of these partners. `regions` holds one side after another."""
    a, place = row(level.rays, 2 * anchor), row(level.places, 2 * anchor)
    for k in range(_LANES):
        b, d = _ray_and_offset(block, k, place)
        n = cross(a, b)
        phase, near, far = arc_ends(sinusoid(n, d), norm(d) * tim_bound(level, n))
        near_sine, far_sine = math.sqrt(1 - near * near), math.sqrt(1 - far * far)
        # The ends' sum, and their difference turned upright, both point to the middle.
        total, across = (near + far, near_sine + far_sine), (far_sine - near_sine, near - far)
        half_cos = 0.5 * math.sqrt(total[0] ** 2 + total[1] ** 2)
        half_sin = 0.5 * math.sqrt(across[0] ** 2 + across[1] ** 2)
        gain = 0.5 / (half_cos + half_sin)
        cos, sin = gain * (total[0] + across[0]), gain * (total[1] + across[1])
        # Two candidates for one keypoint or landmark cannot both count.
        exists = (far <= near) & (dot(n, n) * dot(d, d) > 0.0)
        for side in range(2):
            at, middle = side * _SIDE + k, yawed(phase, cos, sin if side else -sin)
            regions[at + _COS * _LANES], regions[at + _SIN * _LANES], _ = middle
            regions[at + _HALF_COS * _LANES] = half_cos
            regions[at + _HALF_SIN * _LANES] = half_sin if exists else np.nan


@kernel
def _block_depths(level: Level, anchor: int, block: Array, regions: Array) -> None:
    """The anchor's depths over one side's arcs. Where there is none, the farthest is negative."""
    a, place = row(level.rays, 2 * anchor), row(level.places, 2 * anchor)
    for k in range(_LANES):
        (b, d), half_sin = _ray_and_offset(block, k, place), regions[_HALF_SIN * _LANES + k]
        half_width = half_sin + (math.pi / 2 - 1) * half_sin**3  # at least the arcsine
        level_share = math.sqrt(d[0] ** 2 + d[1] ** 2) / norm(d)
        turn_error = half_width * level_share + level.tilt_error
        n, D = cross(a, b), yawed(d, regions[_COS * _LANES + k], regions[_SIN * _LANES + k])
        nearest, farthest = depth_from_point(a, b, D, level.ray_error, turn_error)
        slack = norm(d) * (norm(n) * turn_error + 2.0 * level.ray_error)
        regions[_NEAREST * _LANES + k] = nearest
        regions[_FARTHEST * _LANES + k] = farthest if may_be_in_front(a, b, n, D, slack) else -1.0


@kernel
def _add_regions(
    level: Level,
    anchor: int,
    blocks: Array,
    sides: Array,
    regions: Array,
    partners: Array,
    count: int,
) -> int:
    """Those of the anchor with every later point. `sides` is scratch."""
    for start in range((anchor + 1) // _LANES * _LANES, level.point_count, _LANES):
        _block_arcs(level, anchor, blocks[start // _LANES], sides)
        for side in range(2):
            _block_depths(level, anchor, blocks[start // _LANES], sides[side * _SIDE :])
        for k in range(max(anchor + 1 - start, 0), min(level.point_count - start, _LANES)):
            for side in range(2):
                for part in range(6):
                    regions[part, count] = sides[side * _SIDE + part * _LANES + k]
                partners[count] = start + k
                count += sides[side * _SIDE + _FARTHEST * _LANES + k] >= 0.0
    return count


@kernel
def _keep_crowded(regions: Array, partners: Array, fixed: int, count: int, crowd: int) -> int:
    """Keep, in place, the first `fixed` and those that overlap `crowd`, themselves included."""
    cos, sin, nearest, farthest = (
        regions[_COS],
        regions[_SIN],
        regions[_NEAREST],
        regions[_FARTHEST],
    )
    half_cos, half_sin, before = regions[_HALF_COS], regions[_HALF_SIN], 0
    while count != before and fixed < count <= _MOST_REGIONS:
        if count < crowd:
            return fixed
        whole = -(-count // _LANES) * _LANES
        for k in range(count, whole):
            farthest[k] = -1.0
        for k in range(count - 1, fixed - 1, -1):
            overlaps = np.int32(0)
            for j in range(whole):
                apart = cos[k] * cos[j] + sin[k] * sin[j] + np.float32(_ROUNDING)
                meet = apart >= half_cos[k] * half_cos[j] - half_sin[k] * half_sin[j]
                meet &= (nearest[k] <= farthest[j]) & (nearest[j] <= farthest[k])
                overlaps = np.int32(overlaps + meet)
            partners[k] = partners[k] if overlaps >= crowd else -1
        before, count = count, fixed
        for k in range(fixed, before):
            if partners[k] >= 0:
                for part in range(6):
                    regions[part, count] = regions[part, k]
                partners[count], count = partners[k], count + 1
    return count


@kernel
def consistent_arcs(level: Level, first_anchor: int, end_anchor: int, need: int) -> Arcs:
    """Arcs of every line, and of these anchors with the later points that may make up `need`."""
    n, size = level.point_count, len(level.rays) // 2
    room = 4 * (size - n + (end_anchor - first_anchor) * (n - first_anchor))
    arcs = Arcs(np.empty(room), np.empty(room), np.empty(room, np.int64), np.empty(room, np.int64))
    lines = 0
    for line in range(n, size):
        lines = append_line(level, arcs, lines, line)
    regions = np.zeros((6, lines + 2 * n + _LANES), np.float32)
    for k in range(lines):  # a line's own arc fits every anchor, at any depth
        middle, half = (arcs.high[k] + arcs.low[k]) / 2, (arcs.high[k] - arcs.low[k]) / 2
        regions[_COS, k], regions[_SIN, k] = math.cos(middle), math.sin(middle)
        regions[_HALF_COS, k], regions[_HALF_SIN, k] = math.cos(half), math.sin(half)
        regions[_FARTHEST, k] = np.inf
    blocks, sides = _point_blocks(level), np.empty(2 * _SIDE)
    partners, count = np.empty(regions.shape[1], np.int64), lines
    for anchor in range(first_anchor, end_anchor):
        found = _add_regions(level, anchor, blocks, sides, regions, partners, lines)
        for k in range(lines, _keep_crowded(regions, partners, lines, found, need - 1)):
            middle = math.atan2(regions[_SIN, k], regions[_COS, k])
            half = math.atan2(regions[_HALF_SIN, k], regions[_HALF_COS, k]) + _ROUNDING
            count = append_arc(arcs, count, middle - half, middle + half, anchor, partners[k])
    return Arcs(arcs.low[:count], arcs.high[:count], arcs.anchors[:count], arcs.partners[:count])
