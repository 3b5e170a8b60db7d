"""Offers the part of the cloud that a keyframe can use."""

from collections import deque
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from ..._base import Array
from ...geometry import invert, transform_points
from ...maps import CLOUD, Map
from ...messages import CloudPatch, Prediction, joined
from ...registration.cloud import Occupancy, Surfaces
from ..tiles import TileCache
from .occlusion import Surfels

_MAX_CELLS = 256
_TOP_REACH = 3  # cells
_MAX_PATCH_POINTS = 120_000
_MAX_INDEXED_POINTS = 800_000
_MAX_REACH = 3.0
_HEIGHT_SAMPLES, _HEIGHT_TILES = 500, 5
_KEPT_GRIDS, _GRID_SLACK_CELLS = 6, 24
_BEND = 0.02  # how far the window's errors may move a landmark, as a share of its distance
# Lengths in voxels.
_NEAR = 4
_CELL = 3
_TOP_CELL = 8
_HEADROOM = 0.5
_LANDMARK_RANGE = 700
_OCCLUSION_RANGE = 600
_SURFEL_SPACING = 3


class _CloudTile:
    def __init__(self, arrays: dict[str, Array], voxel_size: float) -> None:
        self.points = CloudPatch(
            arrays["positions"], arrays["normals"], arrays["roughness"], voxel_size
        )
        self._voxel_size = voxel_size
        self.nbytes = 2 * sum(array.nbytes for array in arrays.values())  # with its look-up tables

    @cached_property
    def _corner(self) -> Array:
        return np.array([column.min() for column in self.points.positions.T])

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """A coarse grid from the tile's corner: its shape, and each point's cell."""
        size = _CELL * self._voxel_size
        columns = zip(self.points.positions.T, self._corner, strict=True)
        # A stray point may be far above the rest.
        cells = [
            np.minimum((c - low) / size, _MAX_CELLS - 1).astype(np.int64) for c, low in columns
        ]
        shape = [column.max() + 1 for column in cells]
        return np.array(shape), np.ravel_multi_index(cells, shape)

    @cached_property
    def _tops(self) -> tuple[Array, Array]:
        """The corner of a grid over the tile, and the highest point near each cell."""
        positions, size = self.points.positions, _TOP_CELL * self._voxel_size
        corner = self._corner[:2] - (_TOP_REACH + 1) * size
        x, y = (((positions[:, axis] - corner[axis]) / size).astype(int) for axis in (0, 1))
        tops = np.full((x.max() + _TOP_REACH + 2, y.max() + _TOP_REACH + 2), -np.inf)
        np.maximum.at(tops.ravel(), x * tops.shape[1] + y, positions[:, 2])
        return corner, cv2.dilate(tops, np.ones((2 * _TOP_REACH + 1,) * 2, np.uint8))

    def tops_at(self, places: Array) -> Array:
        corner, tops = self._tops
        cells = (places[:, :2] - corner) / (_TOP_CELL * self._voxel_size)
        x, y = np.clip(cells, 0, np.array(tops.shape) - 1).astype(int).T
        return tops[x, y]

    @cached_property
    def heights(self) -> Array:
        """From the lowest point to the highest, around a sample of the points."""
        sample = self.points.positions[:: len(self.points) // _HEIGHT_SAMPLES + 1]
        near = np.abs(sample[:, None, :2] - sample[:, :2]).max(axis=2) < 20 * self._voxel_size
        return self.tops_at(sample) - np.where(near, sample[:, 2], np.inf).min(axis=1)

    def around(self, places: Array, radius: float) -> CloudPatch:
        """The points within `radius` of any place, and some more."""
        (shape, cells), size = self._cells, _CELL * self._voxel_size
        low = np.floor((places - self._corner - radius) / size).clip(0, shape).astype(int)
        high = (np.floor((places - self._corner + radius) / size) + 1).clip(0, shape).astype(int)
        boxes = np.hstack([low, high])[(low < high).all(axis=1)].tolist()
        if not boxes:
            return self.points[:0]
        wanted = np.zeros(shape, bool)
        for x0, y0, z0, x1, y1, z1 in boxes:
            wanted[x0:x1, y0:y1, z0:z1] = True
        return self.points[np.flatnonzero(wanted.take(cells))]

    @cached_property
    def surfels(self) -> Surfels:
        positions, spacing = self.points.positions, _SURFEL_SPACING * self._voxel_size
        cells = ((positions - self._corner) / spacing).astype(np.int64)
        rows = np.unique(cells @ [1, 1 << 20, 1 << 40], return_index=True)[1]
        return Surfels(positions[rows], self.points.normals[rows].astype(np.float64), spacing)


class CloudSource:
    def __init__(self, map_: Map, budget_mb: float) -> None:
        self.voxel_size = (
            float(map_.attributes(CLOUD)["voxel_size"]) if CLOUD in map_.layers else 0.0
        )
        self.tiles = TileCache(
            map_,
            CLOUD,
            lambda name, _: _CloudTile(map_.tile(CLOUD, name), self.voxel_size),
            budget_mb,
        )
        self.boxes = np.array([map_.tile_bounds(CLOUD, name) for name in self.tiles.names])
        self._grids: deque[tuple[Array, Occupancy]] = deque(maxlen=_KEPT_GRIDS)
        self._indexed: tuple[set[_CloudTile], Surfaces] | None = None

    @cached_property
    def scanned_height(self) -> float:
        centres = self.boxes.mean(axis=1)[:: len(self.boxes) // _HEIGHT_TILES + 1]
        heights = [tile.heights for centre in centres for tile in self.tiles.near(centre[:2], 0.0)]
        return float(np.percentile(np.concatenate(heights), 90)) if heights else np.inf

    def occupancy(self, box: Array, cell: float) -> Occupancy | None:
        """Of the cloud within a box in x and y at least."""
        box = box.clip(self.boxes[:, 0, :2].min(axis=0), self.boxes[:, 1, :2].max(axis=0))
        for held, grid in self._grids:
            if grid.cell == cell and (held[0] <= box[0]).all() and (box[1] <= held[1]).all():
                return grid
        box = box + np.array([[-1], [1]]) * _GRID_SLACK_CELLS * cell
        parts = [tile.points.positions for tile in self._tiles_holding(box)]
        parts = [p[((p[:, :2] >= box[0]) & (p[:, :2] <= box[1])).all(axis=1)] for p in parts]
        if not any(map(len, parts)):
            return None
        self._grids.append((box, Occupancy(np.concatenate(parts), cell)))
        return self._grids[-1][1]

    def tops_at(self, places: Array) -> Array:
        tops = np.full(len(places), -np.inf)
        for tile in self._tiles_holding(places, _TOP_REACH * _TOP_CELL * self.voxel_size):
            tops = np.maximum(tops, tile.tops_at(places))
        return tops

    def around(self, places: Array, radius: float) -> CloudPatch:
        parts = [tile.around(places, radius) for tile in self._tiles_holding(places, radius)]
        return joined(parts) if parts else CloudPatch()

    def surfaces(self, places: Array, radius: float) -> Surfaces | None:
        """Of the points around the places at least. Whole tiles serve many calls."""
        tiles = self._tiles_holding(places, radius)
        if not tiles:
            return None
        if sum(len(tile.points) for tile in tiles) > _MAX_INDEXED_POINTS:
            return Surfaces(patch) if len(patch := self.around(places, radius)) else None
        if self._indexed is None or not self._indexed[0].issuperset(tiles):
            self._indexed = set(tiles), Surfaces(joined([tile.points for tile in tiles]))
        return self._indexed[1]

    def _tiles_holding(self, places: Array, margin: float = 0.0) -> list[_CloudTile]:
        low, high = places[:, :2].min(axis=0) - margin, places[:, :2].max(axis=0) + margin
        return self.tiles.near((low + high) / 2, float(np.linalg.norm(high - low)) / 2)

    def _places(self, prediction: Prediction) -> Array:
        window = prediction.window
        if not self.tiles.names or not window.has_anchor:
            return np.empty((0, 3))
        return transform_points(invert(window.T_world_map), window.landmarks.positions)

    def within_scanned_heights(self, prediction: Prediction) -> Prediction:
        """Drops landmarks above the cloud. A scanner misses tree tops and upper floors, and a
        landmark there would drag the pose down to the nearest point that it did see."""
        window, places = prediction.window, self._places(prediction)
        if len(places) == 0:
            return prediction
        distances = np.linalg.norm(places - prediction.T_map_camera[:3, 3], axis=1)
        scanned = distances < _LANDMARK_RANGE * self.voxel_size
        if scanned.any():
            tops = self.tops_at(places[scanned])
            scanned[scanned] = places[scanned, 2] < tops + _HEADROOM * self.voxel_size
        return replace(
            prediction, window=replace(window, landmarks=window.landmarks.where(scanned))
        )

    def patch(self, prediction: Prediction) -> CloudPatch:
        """The points around where the window's landmarks should be."""
        if len(places := self._places(prediction)) == 0:
            return CloudPatch()
        distance = np.median(np.linalg.norm(places - prediction.T_map_camera[:3, 3], axis=1))
        turn = np.sqrt(prediction.covariance[5, 5]) + _BEND
        reach = min(2 * (prediction.position_sigma + turn * distance), _MAX_REACH)
        patch = self.around(places, reach + _NEAR * self.voxel_size)
        return patch[:: len(patch) // _MAX_PATCH_POINTS + 1]

    def surfels_near(self, position: Array) -> list[Surfels]:
        return [
            tile.surfels for tile in self.tiles.near(position, _OCCLUSION_RANGE * self.voxel_size)
        ]
