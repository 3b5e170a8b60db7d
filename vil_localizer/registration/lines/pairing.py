"""Pairs image segments with projected map lines by angle, distance and overlap (Yu et al. 2020).

No pair is certain: a scan gives two lines for many edges, and many lines in view are hidden. So a
segment is shared among the lines by their likelihoods, against that of chance. By chance it lies
anywhere across the image, and keeps its direction to within a few degrees. The more lines could
cover it so, as in a building's dominant directions, the less a pair is worth. Every weight falls
smoothly to zero, so the cost is continuous.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel, light_kernel
from ...geometry import add, clip_to_view, row, scale, sub, translation, unrotate
from .picture import Picture

_SEGMENT_SIGMA_PX = 1.0
_ANGLE_SIGMA = math.radians(1.0)
_WIDEST_ANGLE = math.radians(9)  # a line that is turned further from a segment is no candidate
_FREEDOMS = 8  # of the Student's t distribution of a true pair's offset and angle
_UNCOUNTED_LINES = 0.3  # added to a segment's candidates, so that a faint one alone earns little
_BY_CHANCE = 0.813 * _WIDEST_ANGLE  # the integral of `_cover` over the angle


class LinePairs(NamedTuple):
    """A row for each segment, with weighted means over its candidates."""

    lines: Array  # the likeliest, or -1
    log_ratios: Array  # of the likelihood against chance, times the segment's share
    certainties: Array  # the probability of lying on any line
    residuals: Array  # (n, 2): the offset of the lines from the segment's middle, and their angle
    weights: Array  # (n, 2): of those residuals, in the gradient
    spreads: Array  # by this factor the candidates' disagreement widens the offset's variance
    nearness: Array  # (n, 2): the lines' inverse depth, and its change along the segment


@kernel
def _project_lines(ends: Array, T_map_camera: Array, bounds: Array) -> tuple[Array, Array]:
    """The indices of the lines in view, and x, y and the inverse depth of their clipped ends."""
    indices, table, count = np.empty(len(ends), np.int64), np.empty((len(ends), 2, 3)), 0
    for i in range(len(ends)):
        a = unrotate(T_map_camera, sub(row(ends[i], 0), translation(T_map_camera)))
        b = unrotate(T_map_camera, sub(row(ends[i], 1), translation(T_map_camera)))
        shares = clip_to_view(a, b, bounds)
        if shares[0] < shares[1]:
            for end in range(2):
                x, y, z = add(a, scale(sub(b, a), shares[end]))
                table[count, end, 0], table[count, end, 1] = x / z, y / z
                table[count, end, 2] = 1.0 / z
            indices[count], count = i, count + 1
    return indices[:count], table[:count]


@light_kernel
def _cover(overlap: float, angle: float) -> float:
    """How well a line would cover a segment, if it were moved sideways onto it."""
    return (overlap * (1.0 - (angle / _WIDEST_ANGLE) ** 2)) ** 4


@kernel
def _pair_segment(
    frame: Array, table: Array, variances: Array, noise: Array, sums: Array
) -> tuple[int, float]:
    """The likeliest line, and how many could cover the segment. `sums` are by the likelihoods."""
    x, y, cos, sin, length = frame[0], frame[1], frame[2], frame[3], frame[4]
    best, highest, crowd = -1, 0.0, 0.0
    for k in range(len(table)):
        dx, dy = table[k, 1, 0] - table[k, 0, 0], table[k, 1, 1] - table[k, 0, 1]
        ahead, aside = dx * cos + dy * sin, dy * cos - dx * sin
        if abs(aside) >= _WIDEST_ANGLE * abs(ahead):
            continue
        start = (table[k, 0, 0] - x) * cos + (table[k, 0, 1] - y) * sin
        low = max(min(start, start + ahead), -length / 2)
        high = min(max(start, start + ahead), length / 2)
        if high <= low:
            continue
        angle, nearing = aside / ahead, (table[k, 1, 2] - table[k, 0, 2]) / ahead
        offset = (table[k, 0, 1] - y) * cos - (table[k, 0, 0] - x) * sin - start * angle
        nearness = table[k, 0, 2] + nearing * ((low + high) / 2 - start)
        by_offset = 1.0 / (noise[0] + variances[k] * nearness**2)
        by_angle = 1.0 / (noise[1] + 0.25 / (by_offset * length**2))
        tail = 1.0 / (1.0 + (by_offset * offset**2 + by_angle * angle**2) / _FREEDOMS)
        cover = _cover((high - low) / length, angle)
        density = cover * math.sqrt(by_offset * by_angle) * tail ** (_FREEDOMS // 2 + 1)
        if density > highest:
            best, highest = k, density
        crowd, pull = crowd + cover, density * tail * (1.0 + 2.0 / _FREEDOMS)
        by_offset, by_angle = pull * by_offset, pull * by_angle
        terms = by_offset * offset, by_angle * angle, by_offset * offset**2
        terms_of_depth = by_offset * nearness, by_offset * nearing
        for column, term in enumerate((density, by_offset, by_angle, *terms, *terms_of_depth)):
            sums[column] += term
    return best, crowd


@kernel
def _pair_all(
    frames: Array, ends: Array, variances: Array, noise: Array, T_map_camera: Array, bounds: Array
) -> tuple[Array, Array, Array]:
    indices, table = _project_lines(ends, T_map_camera, bounds)
    lines, crowds = np.full(len(frames), -1), np.empty(len(frames))
    sums, seen_variances = np.zeros((len(frames), 8)), variances[indices]
    for s in range(len(frames)):
        best, crowds[s] = _pair_segment(frames[s], table, seen_variances, noise, sums[s])
        lines[s] = indices[best] if best >= 0 else -1
    return lines, crowds, sums


def pair_lines(
    picture: Picture, ends: Array, variances: Array, blur: float, T_map_camera: Array
) -> LinePairs:
    """`variances` are those of the lines' places. `blur` is the sigma of the camera's rotation."""
    noise = np.square([_SEGMENT_SIGMA_PX / picture.focal_px, _ANGLE_SIGMA]) + blur**2
    lines, crowds, sums = _pair_all(
        picture.frames, ends, variances, noise, T_map_camera, picture.bounds
    )
    sums[:, :3] += 1e-200
    densities, weights, residuals = sums[:, 0], sums[:, 1:3], sums[:, 3:5] / sums[:, 1:3]
    gains = (
        picture.priors * (picture.width * _BY_CHANCE / (2 * math.pi)) / (crowds + _UNCOUNTED_LINES)
    )
    ratios = 1 - picture.priors + gains * densities
    gains /= ratios
    return LinePairs(
        lines,
        picture.shares * np.log(ratios),
        gains * densities,
        residuals,
        (picture.shares * gains)[:, None] * weights,
        1 + (sums[:, 5] - sums[:, 3] * residuals[:, 0]) / densities,
        sums[:, 6:] / weights[:, :1],
    )
