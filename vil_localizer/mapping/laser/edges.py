"""Line segments where flat regions meet, and along their free borders."""

import itertools
import math
from collections.abc import Iterator

import cv2
import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array, Progress
from ...geometry import lengths, level_rotation, merge_collinear, points_along
from ...maps import Cloud
from .planes import Planes, grow_planes

_MIN_FOLD_SINE = math.sin(math.radians(25))
# Lengths in voxels.
_MIN_FOLD_LENGTH = 7.0
_MIN_BORDER_LENGTH = 12.0
_FOLD_REACH = 2.5
_FOLD_GAP = 5.0
_CELL = 1.3
_BORDER_CLEARANCE = 3.0
_MAX_BORDER_RIPPLE = 0.55
_MAX_RASTER_CELLS = 4000


def _groups(keys: Array, values: Array) -> Iterator[tuple[int, Array]]:
    order = np.argsort(keys, kind="stable")
    names, starts = np.unique(keys[order], return_index=True)
    return zip(names.tolist(), np.split(values[order], starts[1:]), strict=False)


def _folds(cloud: Cloud, neighbours: Array, planes: Planes) -> Iterator[Array]:
    """The intersection of two planes, over the stretches where both come close to it."""
    labels, count, size = planes.labels, len(planes.centres), cloud.voxel_size
    keys, rims = [], []
    for column in neighbours.T:
        rim = np.flatnonzero((labels != labels[column]) & (labels >= 0) & (labels[column] >= 0))
        pair = np.sort([labels[rim], labels[column[rim]]], axis=0).astype(np.int64)
        keys.append(pair[0] * count + pair[1])
        rims.append(rim)
    for key, rim in _groups(np.concatenate(keys), np.concatenate(rims)):
        both = list(divmod(key, count))
        normals, points = planes.normals[both], cloud.positions[np.unique(rim)]
        along = np.cross(*normals)
        if np.linalg.norm(along) < _MIN_FOLD_SINE:
            continue
        along, centre = along / np.linalg.norm(along), points.mean(axis=0)
        heights = ((planes.centres[both] - centre) * normals).sum(axis=1)
        origin = centre + np.linalg.solve(np.vstack([normals, along]), [*heights, 0])
        near = np.linalg.norm(np.cross(points - origin, along), axis=1) < _FOLD_REACH * size
        places = np.sort((points[near] - origin) @ along)
        for run in np.split(places, np.flatnonzero(np.diff(places) > _FOLD_GAP * size) + 1):
            if len(run) and run[-1] - run[0] >= _MIN_FOLD_LENGTH * size:
                yield origin + run[[0, -1], None] * along


def _outline(flat: Array, cell: float) -> Iterator[Array]:
    """The straight sides of a 2D region and of its holes."""
    corner = flat.min(axis=0) - 3 * cell
    cells = ((flat - corner) / cell).astype(int)
    raster = np.zeros(cells.max(axis=0)[::-1] + 4, np.uint8)
    raster[cells[:, 1], cells[:, 0]] = 1
    raster = cv2.morphologyEx(raster, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    for contour in cv2.findContours(raster, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
        polygon = (cv2.approxPolyDP(contour, 1.8, True)[:, 0] + 0.5) * cell + corner
        yield from (np.array(side) for side in itertools.pairwise([*polygon, polygon[0]]))


def _fit_border(flat: Array, side: Array, size: float) -> Array | None:
    """The line along the outermost points beside a side, unless they are ragged."""
    length = math.dist(*side)
    along = (side[1] - side[0]) / length
    across = np.array([-along[1], along[0]])
    u, v = (flat - side[0]) @ along, (flat - side[0]) @ across
    near = (u > size) & (u < length - size) & (np.abs(v) < 3.5 * size)
    u, v = u[near], v[near]
    if len(u) < _MIN_BORDER_LENGTH:
        return None
    outward = -np.sign(v.mean())
    outermost = np.array(
        [
            rows[np.argmax(outward * v[rows])]
            for _, rows in _groups((u / (2.5 * size)).astype(int), np.arange(len(u)))
        ]
    )
    if len(outermost) < 4:
        return None
    slope, offset = np.polyfit(u[outermost], v[outermost], 1)
    if np.std(v[outermost] - slope * u[outermost]) > _MAX_BORDER_RIPPLE * size:
        return None
    offset += outward * 0.3 * size  # a voxel's mean lies inside the true border
    return side + np.array([[offset], [offset + slope * length]]) * across


def _borders(cloud: Cloud, planes: Planes, progress: Progress) -> Iterator[tuple[int, Array]]:
    size, members = cloud.voxel_size, np.flatnonzero(planes.labels >= 0)
    for plane, rows in progress(
        _groups(planes.labels[members], members), "Tracing planes", len(planes.centres)
    ):
        axes = level_rotation(planes.normals[plane])[:2]
        flat = (cloud.positions[rows] - planes.centres[plane]) @ axes.T
        for side in _outline(
            flat, max(_CELL * size, np.ptp(flat, axis=0).max() / _MAX_RASTER_CELLS)
        ):
            if (
                math.dist(*side) >= _MIN_BORDER_LENGTH * size
                and (fitted := _fit_border(flat, side, size)) is not None
            ):
                yield plane, planes.centres[plane] + fitted @ axes


def _free_borders(cloud: Cloud, planes: Planes, progress: Progress) -> Array:
    """A border beside other points is a fold, which is placed better, or a seam in one surface."""
    found = list(_borders(cloud, planes, progress))
    if not found:
        return np.empty((0, 2, 3))
    owners, borders = np.array([plane for plane, _ in found]), np.array([ends for _, ends in found])
    samples = points_along(borders, np.linspace(0.1, 0.9, 9)[None])
    reach = _BORDER_CLEARANCE * cloud.voxel_size
    _, near = cKDTree(cloud.positions, balanced_tree=False).query(
        samples, k=12, distance_upper_bound=reach
    )
    is_foreign = (near < len(planes.labels)) & (
        planes.labels[near % len(planes.labels)] != owners[:, None, None]
    )
    return borders[(is_foreign.sum(axis=2) >= 3).mean(axis=1) < 0.3]


def extract_lines(cloud: Cloud, neighbours: Array, progress: Progress) -> Array:
    """(n, 2, 3) segments."""
    for _ in progress(range(1), "Growing planes", 1):
        planes = grow_planes(cloud, neighbours)
        folds = np.array(list(_folds(cloud, neighbours, planes))).reshape(-1, 2, 3)
    segments = np.concatenate([folds, _free_borders(cloud, planes, progress)])
    size = cloud.voxel_size
    merged = merge_collinear(segments, size, 3 * size, 8.0)
    return merged[lengths(merged) >= _MIN_FOLD_LENGTH * size]
