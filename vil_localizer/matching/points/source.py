"""Offers point landmarks: those that should be in view, and those of look-alike keyframes."""

import numpy as np

from ..._types import Array
from ...config import Config
from ...geometry import Camera
from ...maps import POINTS, Map
from ...messages import Keypoints, PointMatches, PositionFix, Prediction
from ..nearest import clear_matches
from ..tiles import TileCache
from .tile import Area, Neighbours, SearchableTile
from .tile_search import MAX_MATCHES, angles_from_down, by_voting

SIGHT_RANGE = 60.0
_MAX_CANDIDATES = 5000
_USUAL_SIGHT = 30.0  # most landmarks in view are nearer than this

_Selection = list[tuple[SearchableTile, Array]]


def _best_rows(scored: list[tuple[SearchableTile, Array, Array]]) -> _Selection:
    scores = np.concatenate([np.empty(0), *(scores for _, _, scores in scored)])
    if len(scores) <= _MAX_CANDIDATES:
        return [(tile, rows) for tile, rows, _ in scored]
    floor = np.partition(scores, -_MAX_CANDIDATES)[-_MAX_CANDIDATES]
    return [(tile, rows[scores >= floor]) for tile, rows, scores in scored]


class PointSource:
    def __init__(self, map_: Map, config: Config, budget_mb: float) -> None:
        def load(name: str, first_id: int) -> SearchableTile:
            return SearchableTile(map_.landmarks(name), first_id, config.descriptor_index)

        self._codebook, self._votes = map_.codebook, config.match_filter == "voting"
        self.tiles = TileCache(map_, POINTS, load, budget_mb)

    def matching(
        self, keypoints: Keypoints, prediction: Prediction, camera: Camera, fix: PositionFix | None
    ) -> PointMatches:
        if len(keypoints.pixels) == 0 or not self.tiles.names:
            return PointMatches()
        queries, selection = self._comparable(keypoints.descriptors), []
        if prediction.has_pose:
            T, sigma = prediction.T_map_camera, prediction.position_sigma
            near = self.tiles.near(T[:3, 3], SIGHT_RANGE + 3 * sigma)
            selection = _best_rows([(tile, *tile.rows_in_view(camera, T, sigma)) for tile in near])
        if not prediction.is_confirmed:
            gravity = prediction.gravity if np.isfinite(prediction.gravity).all() else None
            found = self._search(
                queries,
                None if gravity is None else angles_from_down(keypoints, camera, gravity),
                fix,
            )
            if (
                found
                and self._votes
                and gravity is not None
                and (voted := by_voting(keypoints, camera, gravity, found))
            ):
                return voted
            selection += _best_rows(
                [(tile, *tile.rows_seen_with(neighbours)) for tile, neighbours in found]
            )
        return match_within(keypoints, queries, selection)

    def _comparable(self, descriptors: Array) -> Array:
        """A query loses what compression took from the map, which would only blur distances."""
        if self._codebook is not None:
            descriptors = self._codebook.restore(self._codebook.project(descriptors))
        return descriptors.astype(np.float32)

    def _search(
        self, queries: Array, angles: Array | None, fix: PositionFix | None
    ) -> list[tuple[SearchableTile, Neighbours]]:
        area = Area(fix.position, _USUAL_SIGHT + 2 * fix.sigma) if fix else None
        tiles = self.tiles.next_in_turn() if area is None else self.tiles.near(*area)
        return [(tile, tile.neighbours(queries, angles, area)) for tile in tiles]


def match_within(keypoints: Keypoints, queries: Array, selection: _Selection) -> PointMatches:
    parts = []
    for tile in dict.fromkeys(tile for tile, _ in selection):
        rows = np.unique(np.concatenate([rows for owner, rows in selection if owner is tile]))
        marks, owners = tile.landmarks, tile.landmarks.descriptor_landmarks[rows]
        looks = marks.descriptors[rows], np.linalg.norm(marks.descriptor_views[rows], axis=1)
        ids = tile.first_id + owners.astype(np.int64)
        parts.append((*looks, ids, marks.positions[owners], marks.covariances[owners]))
    if not any(len(part[0]) for part in parts):
        return PointMatches()
    descriptors, resolutions, ids, positions, covariances = (
        np.concatenate(column) for column in zip(*parts, strict=True)
    )
    asked, found, distances2 = clear_matches(
        queries, descriptors.astype(np.float32), positions, resolutions
    )
    best = np.argsort(distances2, kind="stable")[:MAX_MATCHES]
    asked, found = asked[best], found[best]
    return PointMatches(
        keypoints.pixels[asked],
        keypoints.scales[asked],
        keypoints.track_ids[asked],
        ids[found],
        positions[found],
        covariances[found].astype(np.float64),
    )
