"""Pairs image segments with projected map lines by angle, distance and overlap (Yu et al. 2020)."""

import math
from dataclasses import dataclass

import numpy as np

from .._jit import kernel
from .._types import Array
from ..geometry._segments import clip_to_view
from ..geometry._vectors import add, row, scale, set_row, sub, translation, unrotate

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
    for s in range(len(segments)):
        x, y = segments[s, 0, 0], segments[s, 0, 1]
        dx, dy = segments[s, 1, 0] - x, segments[s, 1, 1] - y
        length = math.sqrt(dx * dx + dy * dy)
        dx, dy, least = (
            dx / length,
            dy / length,
            max(_MIN_OVERLAP_PX / focal_px, _MIN_OVERLAP_SHARE * length),
        )
        for k in range(len(indices)):
            ax, ay, bx, by = (
                table[k, 0, 0] - x,
                table[k, 0, 1] - y,
                table[k, 1, 0] - x,
                table[k, 1, 1] - y,
            )
            u0, u1, v0, v1 = (
                ax * dx + ay * dy,
                bx * dx + by * dy,
                ay * dx - ax * dy,
                by * dx - bx * dy,
            )
            low, high = max(min(u0, u1), 0.0), min(max(u0, u1), length)
            if high - low < least or abs(v1 - v0) > _MAX_ANGLE * abs(u1 - u0):
                continue
            at = (low - u0) / (u1 - u0), (high - u0) / (u1 - u0)
            near, far = table[k, 0, 2], table[k, 1, 2]
            blur = focal_px * sigmas[indices[k]] * (near + 0.5 * (at[0] + at[1]) * (far - near))
            sigma = math.sqrt(_SEGMENT_SIGMA_PX**2 + blur * blur)
            misfit = (
                focal_px * max(abs(v0 + at[0] * (v1 - v0)), abs(v0 + at[1] * (v1 - v0))) / sigma
            )
            if misfit < figures[s, 2]:
                chosen[s], line = indices[k], ends[indices[k]]
                set_row(figures, s, (sigma, focal_px * (high - low), misfit))
                for end in range(2):
                    # Even steps in the image are even steps in inverse depth.
                    in_space = at[end] * far / (near + at[end] * (far - near))
                    share = table[k, 0, 3] + in_space * (table[k, 1, 3] - table[k, 0, 3])
                    set_row(
                        places[s],
                        end,
                        add(row(line, 0), scale(sub(row(line, 1), row(line, 0)), share)),
                    )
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
