"""Offers the map's lines: bare ones that should be in view, and described ones that look alike."""

import math
from functools import partial

import numpy as np

from ..._base import Array
from ...geometry import Camera, lengths, parts_in_view, project
from ...maps import DESCRIBED_LINES, LINES, Map
from ...messages import LineMatches, MapLines, PositionFix, Prediction, Segments, joined
from ..cloud import CloudSource, unhidden_parts
from ..nearest import nearest_rows
from ..points import SIGHT_RANGE, Area
from ..tiles import TileCache

_MIN_LENGTH_PX = 15.0
_MAX_LINES = 600
_MAX_DESCRIPTOR_DISTANCE2 = 120**2
_CANDIDATES = 2
_MAX_DESCRIBED_MATCHES = 160


class _LineTile:
    def __init__(self, map_: Map, layer: str, name: str, first_id: int) -> None:
        arrays = map_.tile(layer, name)
        ids = first_id + np.arange(len(arrays["ends"]))
        covariances = arrays["covariances"].astype(np.float64)
        self.lines = MapLines(ids, arrays["ends"], covariances)
        self.looks = arrays.get("descriptors", np.empty(0))
        self.nbytes = sum(array.nbytes for array in (ids, arrays["ends"], covariances, self.looks))


def _within(ends: Array, centre: Array, radius: float) -> Array:
    """Whether any part of each line is this near, in the map's x-y plane."""
    start, along = ends[:, 0, :2] - centre, ends[:, 1, :2] - ends[:, 0, :2]
    shares = -(start * along).sum(axis=1) / np.maximum((along**2).sum(axis=1), 1e-12)
    return np.linalg.norm(start + shares.clip(0, 1)[:, None] * along, axis=1) <= radius


class LineSource:
    def __init__(self, map_: Map, cloud: CloudSource, budget_mb: float) -> None:
        self._cloud = cloud
        self.bare, self.described = (
            TileCache(map_, layer, partial(_LineTile, map_, layer), budget_mb)
            for layer in (LINES, DESCRIBED_LINES)
        )
        self.boxes = np.array([map_.tile_bounds(LINES, name) for name in self.bare.names])
        self.sigma = float(map_.attributes(LINES)["sigma"]) if self.bare.names else 0.0

    def within(self, box: Array) -> MapLines:
        """The bare lines that reach into a box."""
        tiles = self.bare.near(box.mean(axis=0), float(np.linalg.norm(box[1] - box[0])) / 2)
        lines = joined([tile.lines for tile in tiles] or [MapLines()])
        first, last = lines.ends[:, 0], lines.ends[:, 1]
        inside = (np.maximum(first, last) > box[0]) & (np.minimum(first, last) < box[1])
        return lines if inside.all() else lines[inside.all(axis=1)]

    def _unhidden(self, lines: MapLines, T_map_camera: Array, bounds: Array) -> MapLines | None:
        """The parts that are in view and that the cloud does not hide; None with no cloud."""
        if not (surfels := self._cloud.surfels_near(T_map_camera[:3, 3])):
            return None
        rows, parts = parts_in_view(lines.ends, T_map_camera, bounds)
        if len(rows):
            kept, parts = unhidden_parts(parts, surfels, T_map_camera, bounds)
            rows = rows[kept]
        return MapLines(lines.ids[rows], parts, lines.covariances[rows])

    def in_view(self, prediction: Prediction, camera: Camera) -> MapLines:
        """Where a cloud can tell, less what it hides."""
        T = prediction.T_map_camera
        if not prediction.has_pose or not (tiles := self.bare.near(T[:3, 3], SIGHT_RANGE)):
            return MapLines()
        lines, margin = joined([tile.lines for tile in tiles]), self._margin(prediction)
        rows, parts = parts_in_view(lines.ends, T, camera.view_bounds + margin)
        sizes_px = lengths(project(parts, T)) * camera.focal_px
        largest = np.argsort(-sizes_px, kind="stable")[
            : np.count_nonzero(sizes_px > _MIN_LENGTH_PX)
        ]
        lines = MapLines(lines.ids[rows], parts, lines.covariances[rows])[largest]
        seen = self._unhidden(lines, T, camera.view_bounds + margin)
        return (lines if seen is None else seen)[:_MAX_LINES]

    def matching(
        self, segments: Segments, prediction: Prediction, camera: Camera, fix: PositionFix | None
    ) -> LineMatches:
        """For each segment, the few described lines that look most like it.

        Until the pose is confirmed it also searches around the fix, or with none, tile after tile.
        """
        T = prediction.T_map_camera
        tiles = self.described.near(T[:3, 3], SIGHT_RANGE) if prediction.has_pose else []
        area = Area(fix.position, SIGHT_RANGE + 3 * fix.sigma) if fix else None
        if not prediction.is_confirmed:
            searched = self.described.near(*area) if area else self.described.next_in_turn()
            tiles += [tile for tile in searched if tile not in tiles]
        if not tiles or len(segments.descriptors) == 0:
            return LineMatches()
        lines = joined([tile.lines for tile in tiles])
        looks = np.concatenate([tile.looks for tile in tiles])
        rows = np.arange(len(looks))
        if prediction.is_confirmed:
            rows = parts_in_view(lines.ends, T, camera.view_bounds + self._margin(prediction))[0]
        elif area:
            in_reach = _within(lines.ends, *area)
            if prediction.has_pose:
                in_reach |= _within(lines.ends, T[:2, 3], SIGHT_RANGE)
            rows = rows[in_reach]
        if len(rows) == 0:
            return LineMatches()
        found, distances2 = nearest_rows(
            segments.descriptors, looks[rows].reshape(-1, looks.shape[2])
        )
        found = rows[found // looks.shape[1]]
        is_new = ~np.tril(found[:, :, None] == found[:, None, :], -1).any(axis=2)
        good = (
            is_new
            & (is_new.cumsum(axis=1) <= _CANDIDATES)
            & (distances2 < _MAX_DESCRIPTOR_DISTANCE2)
        )
        best = np.argsort(distances2[good], kind="stable")[:_MAX_DESCRIBED_MATCHES]
        return LineMatches(segments.ends[np.nonzero(good)[0][best]], lines[found[good][best]])

    @staticmethod
    def _margin(prediction: Prediction) -> Array:
        slack = 0.5 * prediction.position_sigma + 2 * math.sqrt(prediction.covariance[5, 5])
        return min(0.05 + slack, 0.5) * np.array([[-1.0], [1.0]])
