"""Pairs image segments with projected map lines by angle, distance and overlap (Yu et al. 2020).

No pair is certain. A scan gives two lines for many edges, and most lines in view are hidden. So a
segment is shared among its candidates by their likelihoods, against that of being texture. Where
lines crowd, one of them is near by chance, and so each counts for less.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel, light_kernel
from ...geometry import add, clip_to_view, row, scale, set_row, sub, translation, unrotate

_MIN_OVERLAP_PX = 12.0
_MIN_OVERLAP_SHARE = 0.3  # of the segment
SEGMENT_SIGMA_PX = 1.2
_ANGLE_SIGMA = math.radians(1.2)
# Lines within these of a segment show how many would be near it by chance.
_CROWD_PX, _CROWD_ANGLE = 30.0, math.radians(5)
_CROWDED_PX = 40.0  # and a segment this long has one more; the longer, the fewer lines cover it
_ON_A_LINE = 0.4  # the prior probability, for a segment among lines
_MAX_CANDIDATES = 6
_FAINTEST = 0.02


class LinePairs(NamedTuple):
    """A row for each segment."""

    lines: Array  # the likeliest, or -1
    places: Array  # (n, 2, 3): the ends of the part of that line which the segment overlaps
    offsets_px: Array  # (n, 2): how far beside the segment its candidates are there, on average
    sigmas_px: Array  # with the spread of the candidates
    overlaps_px: Array
    certainties: Array  # that the segment is on any line
    gains: Array  # in log-likelihood, over a view that has nothing to do with the lines


@kernel
def _project_lines(ends: Array, T_map_camera: Array, bounds: Array) -> tuple[Array, Array]:
    """For the lines in view: their indices, and for both clipped ends (x, y, 1 / depth, share)."""
    indices, table, count = np.empty(len(ends), np.int64), np.empty((len(ends), 2, 4)), 0
    for i in range(len(ends)):
        a = unrotate(T_map_camera, sub(row(ends[i], 0), translation(T_map_camera)))
        b = unrotate(T_map_camera, sub(row(ends[i], 1), translation(T_map_camera)))
        shares = clip_to_view(a, b, bounds)
        if shares[0] < shares[1]:
            for end in range(2):
                x, y, z = add(a, scale(sub(b, a), shares[end]))
                table[count, end, 0], table[count, end, 1] = x / z, y / z
                table[count, end, 2], table[count, end, 3] = 1.0 / z, shares[end]
            indices[count], count = i, count + 1
    return indices[:count], table[:count]


@light_kernel
def _place_on_line(line: Array, projected: Array, image_share: float) -> Vec3:
    """Even steps in the image are even steps in inverse depth."""
    near, far = projected[0, 2], projected[1, 2]
    in_space = image_share * far / (near + image_share * (far - near))
    share = projected[0, 3] + in_space * (projected[1, 3] - projected[0, 3])
    return add(row(line, 0), scale(sub(row(line, 1), row(line, 0)), share))


# The columns of a candidate. Offset and slope are those of the line beside the segment's middle.
_LINE, _ODDS, _OFFSET, _SLOPE, _SIGMA, _LOW, _HIGH, _FIRST, _LAST = range(9)


@light_kernel
def _candidates(
    segment: Array, table: Array, sigmas: Array, blur: float, focal_px: float, found: Array
) -> None:
    """Fills `found`. `sigmas` are of each line in metres, and `blur` is an angle."""
    x, y = segment[0, 0], segment[0, 1]
    dx, dy = segment[1, 0] - x, segment[1, 1] - y
    gain, length = 1.0 / (dx * dx + dy * dy), focal_px * math.hypot(dx, dy)
    least, crowd = max(_MIN_OVERLAP_PX / length, _MIN_OVERLAP_SHARE), _CROWDED_PX / length
    for k in range(len(table)):
        x0, y0, x1, y1 = (
            table[k, 0, 0] - x,
            table[k, 0, 1] - y,
            table[k, 1, 0] - x,
            table[k, 1, 1] - y,
        )
        u0, v0 = gain * (x0 * dx + y0 * dy), gain * (y0 * dx - x0 * dy)
        u1, v1 = gain * (x1 * dx + y1 * dy), gain * (y1 * dx - x1 * dy)
        low, high = max(min(u0, u1), 0.0), min(max(u0, u1), 1.0)
        if high - low < least or abs(v1 - v0) > 2.5 * _CROWD_ANGLE * abs(u1 - u0):
            continue
        slope, middle = (v1 - v0) / (u1 - u0), (0.5 * (low + high) - u0) / (u1 - u0)
        offset = length * (v0 + middle * (v1 - v0))
        if abs(offset) > 2.5 * _CROWD_PX:
            continue
        crowd += (high - low) * math.exp(
            -0.5 * ((offset / _CROWD_PX) ** 2 + (slope / _CROWD_ANGLE) ** 2)
        )
        nearness = table[k, 0, 2] + middle * (table[k, 1, 2] - table[k, 0, 2])
        sigma = math.sqrt(
            SEGMENT_SIGMA_PX**2 + focal_px**2 * ((sigmas[k] * nearness) ** 2 + blur**2)
        )
        turn = math.sqrt(_ANGLE_SIGMA**2 + blur**2 + (0.5 * sigma / (length * (high - low))) ** 2)
        sharpness = max(_CROWD_PX / sigma, 1.0) * max(_CROWD_ANGLE / turn, 1.0)
        odds = (
            (high - low)
            * sharpness
            * math.exp(-0.5 * ((offset / sigma) ** 2 + (slope / turn) ** 2))
        )
        slot = 0
        for other in range(len(found)):
            slot = other if found[other, _ODDS] < found[slot, _ODDS] else slot
        if odds > max(found[slot, _ODDS], _FAINTEST):
            own = found[slot]
            own[_LINE], own[_ODDS], own[_SLOPE], own[_SIGMA] = k, odds, slope, sigma
            own[_OFFSET], own[_LOW], own[_HIGH] = length * (v0 + (0.5 - u0) * slope), low, high
            own[_FIRST], own[_LAST] = (low - u0) / (u1 - u0), (high - u0) / (u1 - u0)
    for slot in range(len(found)):
        found[slot, _ODDS] *= _ON_A_LINE / crowd


@kernel
def _ration(found: Array, line_count: int) -> None:
    """Segments that lie side by side cannot all be the same stretch of one line."""
    claimed = np.ones(line_count)
    for sweep in range(2):
        claimed[:] = claimed * sweep
        for s in range(len(found)):
            total = 1.0 - _ON_A_LINE
            for c in range(found.shape[1]):
                total += found[s, c, _ODDS]
            for own in found[s]:
                if own[_ODDS] > 0.0 and sweep == 0:
                    claimed[int(own[_LINE])] += own[_ODDS] / total * abs(own[_LAST] - own[_FIRST])
                elif own[_ODDS] > 0.0:
                    own[_ODDS] /= max(claimed[int(own[_LINE])], 1.0) ** 2


@kernel
def _merge(found: Array, length: float, s: int, pairs: LinePairs) -> int:
    """One segment's candidates as one measurement. Returns the slot of the likeliest."""
    best, total, offset, slope, square = 0, 1e-300, 0.0, 0.0, 0.0
    for slot in range(len(found)):
        own = found[slot]
        best, total = slot if own[_ODDS] > found[best, _ODDS] else best, total + own[_ODDS]
        offset, slope = offset + own[_ODDS] * own[_OFFSET], slope + own[_ODDS] * own[_SLOPE]
        square += own[_ODDS] * (own[_OFFSET] ** 2 + own[_SIGMA] ** 2)
    offset, slope, own = offset / total, slope / total, found[best]
    pairs.offsets_px[s, 0] = offset + slope * length * (own[_LOW] - 0.5)
    pairs.offsets_px[s, 1] = offset + slope * length * (own[_HIGH] - 0.5)
    pairs.sigmas_px[s] = math.sqrt(max(square / total - offset**2, SEGMENT_SIGMA_PX**2))
    pairs.overlaps_px[s] = length * (own[_HIGH] - own[_LOW])
    pairs.certainties[s] = total / (total + 1.0 - _ON_A_LINE)
    pairs.gains[s] = math.log(1.0 + total / (1.0 - _ON_A_LINE))
    return best


@kernel
def pair_lines(
    segments: Array,
    ends: Array,
    sigmas: Array,
    blur: float,
    T_map_camera: Array,
    bounds: Array,
    focal_px: float,
) -> LinePairs:
    """`sigmas` are the lines' own, in metres. `blur` is an angle that is added to them all."""
    indices, table = _project_lines(ends, T_map_camera, bounds)
    count, seen_sigmas = len(segments), sigmas[indices]
    found = np.zeros((count, _MAX_CANDIDATES, _LAST + 1))
    for s in range(count):
        _candidates(segments[s], table, seen_sigmas, blur, focal_px, found[s])
    _ration(found, len(table))
    figures = np.zeros((4, count))
    pairs = LinePairs(
        np.full(count, -1),
        np.zeros((count, 2, 3)),
        np.zeros((count, 2)),
        figures[0],
        figures[1],
        figures[2],
        figures[3],
    )
    for s in range(count):
        dx, dy = segments[s, 1, 0] - segments[s, 0, 0], segments[s, 1, 1] - segments[s, 0, 1]
        own = found[s, _merge(found[s], focal_px * math.hypot(dx, dy), s, pairs)]
        if own[_ODDS] > 0.0:
            k = int(own[_LINE])
            pairs.lines[s] = indices[k]
            set_row(pairs.places[s], 0, _place_on_line(ends[indices[k]], table[k], own[_FIRST]))
            set_row(pairs.places[s], 1, _place_on_line(ends[indices[k]], table[k], own[_LAST]))
    return pairs
