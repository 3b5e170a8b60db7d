"""Matched lines as observations, so that they take the same update as points.

Each end of the seen part of a line is a point with a prior, seen only across the segment.
"""

import numpy as np

from ..._base import Array
from ...geometry import (
    Observations,
    plane_normals,
    points_along,
    project,
    shares_at_rays,
    to_rays,
    transform_points,
)
from ...messages import LineMatches

_SEGMENT_SIGMA_PX = 0.7


def line_observations(
    lines: LineMatches, view: int, T_world_map: Array, T_map_camera: Array, focal_px: float
) -> Observations:
    """Two observations for each line, at the ends of its seen part."""
    count, ends = len(lines), lines.map_lines.ends
    rays = np.concatenate([lines.segments, np.ones((count, 2, 1))], axis=2) @ T_map_camera[:3, :3].T
    along = np.clip(np.nan_to_num(shares_at_rays(ends, T_map_camera[None, :3, 3], rays)), 0, 1)
    places = points_along(ends, along).reshape(-1, 3)

    equations = np.repeat(plane_normals(lines.segments), 2, axis=0)
    equations /= np.linalg.norm(equations[:, :2], axis=1, keepdims=True)
    projected, across = project(places, T_map_camera), equations[:, :2]
    feet = projected - across * ((projected * across).sum(axis=1) + equations[:, 2])[:, None]
    bearings, weights = to_rays(feet), np.zeros((2 * count, 2, 3))
    weights[:, 0] = equations / bearings[:, 2:] * focal_px / _SEGMENT_SIGMA_PX

    covariances = np.repeat(2 * lines.map_lines.covariances, 2, axis=0)  # both ends err as one
    roots = (
        np.linalg.inv(np.linalg.cholesky(covariances + 1e-8 * np.eye(3))) @ T_world_map[:3, :3].T
    )
    views, positions = np.full(2 * count, view), transform_points(T_world_map, places)
    return Observations(np.arange(2 * count + 1), views, bearings, weights, positions, roots)
