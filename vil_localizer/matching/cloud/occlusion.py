"""Which parts of lines a cloud hides. Each cloud point is drawn as a small disc."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...geometry import dot, norm, points_along, row, scale, sub, translation, unrotate

_PIXEL = 0.025  # of the depth image, in normalized coordinates
_SAMPLES = np.linspace(0, 1, 17)
_DEPTH_SLACK = 0.04  # of the depth


@dataclass(frozen=True, eq=False)
class Surfels:
    positions: Array
    normals: Array
    radius: float


@kernel
def _draw(
    positions: Array,
    normals: Array,
    radius: float,
    T_map_camera: Array,
    corner: Array,
    depths: Array,
) -> None:
    height, width = depths.shape
    for i in range(len(positions)):
        centre = unrotate(T_map_camera, sub(row(positions, i), translation(T_map_camera)))
        if centre[2] < 2 * radius:
            continue
        u, v = (
            (centre[0] / centre[2] - corner[0]) / _PIXEL,
            (centre[1] / centre[2] - corner[1]) / _PIXEL,
        )
        reach, normal = (
            radius * norm(centre) / centre[2] ** 2 / _PIXEL,
            unrotate(T_map_camera, row(normals, i)),
        )
        for y in range(max(math.ceil(v - reach), 0), min(math.floor(v + reach) + 1, height)):
            for x in range(max(math.ceil(u - reach), 0), min(math.floor(u + reach) + 1, width)):
                ray = (corner[0] + x * _PIXEL, corner[1] + y * _PIXEL, 1.0)
                depth = dot(normal, centre) / dot(normal, ray)
                if depth < depths[y, x] and norm(sub(scale(ray, depth), centre)) < radius:
                    depths[y, x] = depth


def unhidden_parts(
    segments: Array, clouds: list[Surfels], T_map_camera: Array, bounds: Array
) -> tuple[Array, Array]:
    """For each stretch that can be seen, its segment's row and its ends. Segments are in view."""
    depths = np.full(((bounds[1] - bounds[0]) / _PIXEL).astype(int)[::-1] + 2, np.inf)
    for cloud in clouds:
        _draw(cloud.positions, cloud.normals, cloud.radius, T_map_camera, bounds[0], depths)
    # A line on a silhouette has the far side in its next pixel.
    depths = cv2.dilate(depths, np.ones((3, 3), np.uint8))
    local = (points_along(segments, _SAMPLES[None]) - T_map_camera[:3, 3]) @ T_map_camera[:3, :3]
    cells = np.maximum(
        ((local[..., :2] / local[..., 2:] - bounds[0]) / _PIXEL).round().astype(int), 0
    )
    seen = (
        local[..., 2] * (1 - _DEPTH_SLACK) - clouds[0].radius < depths[cells[..., 1], cells[..., 0]]
    )
    changes = np.diff(seen.astype(int), prepend=0, append=0)
    (rows, firsts), ends = np.nonzero(changes == 1), np.nonzero(changes == -1)[1]
    long = ends - firsts > 2
    shares = _SAMPLES[np.column_stack([firsts, ends - 1])[long]]
    return rows[long], points_along(segments[rows[long]], shares)
