"""Sorts a map's cells into occupied, free and unknown, for a robot of a given height."""

import math

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array
from ...errors import InputError, MapError
from ...formats import OccupancyGrid
from ...maps import CLOUD, POINTS, Map, concatenate_landmarks, keyframe_coverage
from .floor import floor_under_cloud, floor_under_landmarks
from .raster import Raster

_MAX_LANDMARK_SIGMA = 0.05
_NEIGHBOURHOOD = 0.2  # landmarks nearer than this lie on one obstacle; no robot passes between
_LINKED_NEIGHBOURS = 6
_FLOOR_SIGMAS = 3.0
_MIN_RAYS = 2


def occupancy_grid(
    map_: Map,
    resolution: float = 0.05,
    band: tuple[float, float] = (0.1, 1.5),
    floor_z: float | None = None,
) -> OccupancyGrid:
    """From the cloud, or else the landmarks. What lies in `band` above the floor is an obstacle."""
    if not 0 < resolution < math.inf:
        raise InputError("the resolution must be positive")
    if not 0 <= band[0] < band[1]:
        raise InputError("the heights must be 0 or more, and the least below the greatest")
    if floor_z is not None and not math.isfinite(floor_z):
        raise InputError("the floor's z must be finite")
    if not (map_.tile_names(CLOUD) or map_.tile_names(POINTS)):
        raise MapError(f"{map_.path}: has no cloud and no landmarks to make a grid from")
    make = _from_cloud if map_.tile_names(CLOUD) else _from_landmarks
    grid = make(map_, resolution, band, floor_z)
    if not grid.free.any():
        raise MapError(
            f"{map_.path}: no cell is free with the floor at z = {grid.floor_z:.2f} m; "
            "check --floor and the heights"
        )
    return grid


def _have_company(points: Array, radius: float, count: int) -> Array:
    """Which points have `count` others nearby. The rest are taken for noise."""
    return np.isfinite(
        cKDTree(points).query(points, [count + 1], distance_upper_bound=radius)[0][:, 0]
    )


def _from_cloud(
    map_: Map, resolution: float, band: tuple[float, float], floor_z: float | None
) -> OccupancyGrid:
    """Free is where the scanner saw the floor, and nothing in the band above it."""
    tiles = [map_.tile(CLOUD, name) for name in map_.tile_names(CLOUD)]
    points, normals = (np.concatenate([t[key] for t in tiles]) for key in ("positions", "normals"))
    spacing = float(map_.attributes(CLOUD)["voxel_size"])
    floor = floor_under_cloud(points, normals) if floor_z is None else np.array([floor_z])
    heights, raster = points[:, 2] - floor, Raster(points, resolution)
    obstacles = points[(heights >= band[0]) & (heights <= band[1])]
    obstacles = obstacles[_have_company(obstacles, 3 * spacing, 1)]
    occupied = raster.closed(raster.marked(obstacles, 0.49 * spacing), 2 * spacing)
    # A floor far below is a drop, and stays unknown.
    on_floor = points[np.abs(heights) < max(band[0], spacing)]
    free = raster.closed(raster.marked(on_floor, 0.49 * spacing), max(4 * spacing, _NEIGHBOURHOOD))
    return OccupancyGrid(
        raster.origin, resolution, occupied, free & ~occupied, float(np.median(floor))
    )


def _from_landmarks(
    map_: Map, resolution: float, band: tuple[float, float], floor_z: float | None
) -> OccupancyGrid:
    """Free is where the cameras saw through the band to a landmark."""
    marks = concatenate_landmarks([map_.landmarks(name) for name in map_.tile_names(POINTS)])
    cameras = keyframe_coverage(map_)[0]
    sigmas = np.sqrt(np.trace(marks.covariances, axis1=1, axis2=2))
    marks = marks.select(np.flatnonzero(sigmas < max(_MAX_LANDMARK_SIGMA, resolution)))
    marks = marks.select(
        np.flatnonzero(_have_company(marks.positions, _NEIGHBOURHOOD + resolution, 2))
    )
    if len(marks) == 0:
        raise MapError(f"{map_.path}: no landmark is sharp enough for cells of {resolution:g} m")
    points = marks.positions
    if floor_z is None:
        floor_z = floor_under_landmarks(points[:, 2], float(np.median(cameras[:, 2])))
    low, high = floor_z + band[0], floor_z + band[1]
    raster = Raster(np.vstack([points, cameras]), resolution)

    above_floor = points[:, 2] - _FLOOR_SIGMAS * np.sqrt(marks.covariances[:, 2, 2]) > floor_z
    obstacles = points[above_floor & (points[:, 2] >= low) & (points[:, 2] <= high)]
    obstacles = obstacles[_have_company(obstacles, _NEIGHBOURHOOD + resolution, 2)]
    occupied = raster.closed(raster.joined(obstacles, _neighbours(obstacles)), _NEIGHBOURHOOD)

    rays = np.zeros(raster.shape, np.int32)
    order = np.argsort(marks.sighting_keyframes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(marks.sighting_keyframes[order])) + 1):
        camera, seen = cameras[marks.sighting_keyframes[rows[0]]], marks.sighting_landmarks[rows]
        np.add.at(rays, _cells_passed(raster, occupied, camera, points[seen], (floor_z, high)), 1)
    free = raster.closed(rays >= _MIN_RAYS, _NEIGHBOURHOOD)
    return OccupancyGrid(raster.origin, resolution, occupied, free & ~occupied, floor_z)


def _neighbours(points: Array) -> Array:
    """(n, 2) points that are near each other, seen from above."""
    distances, others = cKDTree(points[:, :2]).query(points[:, :2], _LINKED_NEIGHBOURS + 1)
    own, rank = np.nonzero(distances < _NEIGHBOURHOOD)
    return np.column_stack([own, others[own, rank]])


def _cells_passed(
    raster: Raster, occupied: Array, camera: Array, targets: Array, span_z: tuple[float, float]
) -> tuple[Array, Array]:
    """Where rays run between those heights, up to the first obstacle that they meet there."""
    offsets = targets - camera
    ranges = np.maximum(np.linalg.norm(offsets[:, :2], axis=1), 1e-9)
    shares = np.arange(0, ranges.max(), raster.resolution) / ranges[:, None]
    along = camera + shares[:, :, None] * offsets[:, None]
    rows, columns = raster.cells(along)
    is_inside = (shares < 1) & (along[:, :, 2] >= span_z[0]) & (along[:, :, 2] <= span_z[1])
    passed = is_inside & ~np.logical_or.accumulate(is_inside & occupied[rows, columns], axis=1)
    return rows[passed], columns[passed]
