"""Offers point landmarks: those that should be in view, and those of look-alike keyframes."""

import numpy as np

from .._types import Array
from ..geometry import Camera
from ..maps import Map
from ..maps._points import POINTS, Landmarks
from ..messages import Keypoints, PointMatches, Prediction
from ._nearest import clear_matches
from ._point_tile import SearchableTile
from ._tiles import TileCache

_SIGHT_RANGE = 60.0
_MAX_CANDIDATES = 5000
_MAX_MATCHES = 400
_OPEN_TILES = 10

_Selection = list[tuple[SearchableTile, Array]]


def _best_rows(scored: list[tuple[SearchableTile, Array, Array]]) -> _Selection:
    scores = np.concatenate([np.empty(0), *(scores for _, _, scores in scored)])
    if len(scores) <= _MAX_CANDIDATES:
        return [(tile, rows) for tile, rows, _ in scored]
    floor = np.partition(scores, -_MAX_CANDIDATES)[-_MAX_CANDIDATES]
    return [(tile, rows[scores >= floor]) for tile, rows, scores in scored]


class PointSource:
    def __init__(self, map_: Map, camera: Camera) -> None:
        self._camera, self._bounds = camera, camera.view_bounds()
        self.tiles = TileCache(
            map_,
            POINTS,
            lambda arrays, first: SearchableTile(Landmarks(**arrays), first),
            _OPEN_TILES,
        )

    def matching(self, keypoints: Keypoints, prediction: Prediction) -> PointMatches:
        queries = keypoints.descriptors.astype(np.float32)
        return match_within(
            keypoints, queries, self._select(queries, prediction) if len(queries) else []
        )

    def _select(self, queries: Array, prediction: Prediction) -> _Selection:
        T_map_camera, sigma, in_view = prediction.T_map_camera, prediction.position_sigma, []
        if prediction.has_pose:
            near = self.tiles.near(T_map_camera[:3, 3], _SIGHT_RANGE + 3 * sigma)
            view = self._camera, self._bounds, T_map_camera, sigma
            in_view = _best_rows([(tile, *tile.rows_in_view(*view)) for tile in near])
        searched = [] if prediction.is_confirmed else self.tiles.next_in_turn()
        return in_view + _best_rows([(tile, *tile.rows_seen_with(queries)) for tile in searched])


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
    best = np.argsort(distances2, kind="stable")[:_MAX_MATCHES]
    asked, found = asked[best], found[best]
    return PointMatches(
        keypoints.pixels[asked],
        keypoints.scales[asked],
        keypoints.track_ids[asked],
        ids[found],
        positions[found],
        covariances[found].astype(np.float64),
    )
