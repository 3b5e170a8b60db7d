"""Pairs image segments with projected map lines by angle, distance and overlap (Yu et al. 2020)."""

import math
from dataclasses import dataclass

import numpy as np

from ..._jit import kernel, light_kernel
from ..._types import Array, Vec3
from ...geometry import add, clip_to_view, row, scale, set_row, sub, translation, unrotate

_MIN_OVERLAP_PX = 12.0
_MIN_OVERLAP_SHARE = 0.4  # of the segment
_MAX_ANGLE = math.radians(6)
_SEGMENT_SIGMA_PX = 1.0


@dataclass(frozen=True, eq=False)
class LinePairs:
    segments: Array  # index
    lines: Array  # index
    places: Array  # (n, 2, 3): the ends of the part of the line that the segment overlaps
    sigmas_px: Array
    overlaps_px: Array
    misfits: Array  # the larger distance at those ends, in sigmas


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
def _beside_segment(segment: Array, end: tuple[float, float]) -> tuple[float, float]:
    """How far a projected end is along the segment and across it, in lengths of the segment."""
    dx, dy = segment[1, 0] - segment[0, 0], segment[1, 1] - segment[0, 1]
    x, y, gain = end[0] - segment[0, 0], end[1] - segment[0, 1], 1.0 / (dx * dx + dy * dy)
    return gain * (x * dx + y * dy), gain * (y * dx - x * dy)


@light_kernel
def _place_on_line(line: Array, projected: Array, image_share: float) -> Vec3:
    """Even steps in the image are even steps in inverse depth."""
    near, far = projected[0, 2], projected[1, 2]
    in_space = image_share * far / (near + image_share * (far - near))
    share = projected[0, 3] + in_space * (projected[1, 3] - projected[0, 3])
    return add(row(line, 0), scale(sub(row(line, 1), row(line, 0)), share))


@kernel
def _nearest_lines(
    segments: Array,
    ends: Array,
    sigmas: Array,
    T_map_camera: Array,
    bounds: Array,
    focal_px: float,
    gate: float,
) -> tuple[Array, Array, Array]:
    """For each segment its line or -1, the overlap's ends, and (sigma, overlap, misfit)."""
    indices, table = _project_lines(ends, T_map_camera, bounds)
    chosen, places = np.full(len(segments), -1), np.zeros((len(segments), 2, 3))
    figures = np.full((len(segments), 3), gate)
    for s, segment in enumerate(segments):
        length_px = focal_px * math.hypot(
            segment[1, 0] - segment[0, 0], segment[1, 1] - segment[0, 1]
        )
        least = max(_MIN_OVERLAP_PX / length_px, _MIN_OVERLAP_SHARE)
        for k in range(len(indices)):
            u0, v0 = _beside_segment(segment, (table[k, 0, 0], table[k, 0, 1]))
            u1, v1 = _beside_segment(segment, (table[k, 1, 0], table[k, 1, 1]))
            low, high = max(min(u0, u1), 0.0), min(max(u0, u1), 1.0)
            if high - low < least or abs(v1 - v0) > _MAX_ANGLE * abs(u1 - u0):
                continue
            first, last = (low - u0) / (u1 - u0), (high - u0) / (u1 - u0)
            nearness = table[k, 0, 2] + 0.5 * (first + last) * (table[k, 1, 2] - table[k, 0, 2])
            sigma = math.hypot(_SEGMENT_SIGMA_PX, focal_px * sigmas[indices[k]] * nearness)
            across = max(abs(v0 + first * (v1 - v0)), abs(v0 + last * (v1 - v0)))
            if length_px * across / sigma < figures[s, 2]:
                chosen[s] = indices[k]
                set_row(figures, s, (sigma, length_px * (high - low), length_px * across / sigma))
                set_row(places[s], 0, _place_on_line(ends[indices[k]], table[k], first))
                set_row(places[s], 1, _place_on_line(ends[indices[k]], table[k], last))
    return chosen, places, figures


def pair_lines(
    segments: Array,
    ends: Array,
    sigmas: Array,
    T_map_camera: Array,
    bounds: Array,
    focal_px: float,
    gate: float,
) -> LinePairs:
    """Each segment's nearest line within `gate` sigmas, the longest overlaps first."""
    chosen, places, figures = _nearest_lines(
        segments, ends, sigmas, T_map_camera, bounds, focal_px, gate
    )
    rows = np.flatnonzero(chosen >= 0)
    rows = rows[np.argsort(-figures[rows, 1], kind="stable")]
    return LinePairs(rows, chosen[rows], places[rows], *figures[rows].T)
