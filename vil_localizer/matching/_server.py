"""The map server stage: a keyframe's keypoints in, candidate landmarks out."""

import logging
from collections import OrderedDict

import numpy as np

from .._types import Array
from ..errors import MapError
from ..features._describer import DESCRIPTOR_NAME
from ..geometry import Camera
from ..maps import Map
from ..maps._points import POINTS, Landmarks
from ..messages import Keypoints, Matches, PointMatches, Prediction
from ._nearest import clear_matches
from ._tile import SearchableTile

_log = logging.getLogger(__name__)
_SIGHT_RANGE = 60.0
_MAX_CANDIDATES = 5000
_MAX_MATCHES = 400
_MAX_OPEN_TILES = 9

_Selection = list[tuple[SearchableTile, Array]]


def _best_rows(scored: list[tuple[SearchableTile, Array, Array]]) -> _Selection:
    scores = np.concatenate([np.empty(0), *(scores for _, _, scores in scored)])
    if len(scores) <= _MAX_CANDIDATES:
        return [(tile, rows) for tile, rows, _ in scored]
    floor = np.partition(scores, -_MAX_CANDIDATES)[-_MAX_CANDIDATES]
    return [(tile, rows[scores >= floor]) for tile, rows, scores in scored]


class MapServer:
    """Where the pose is known it offers what should be in view; otherwise it searches."""

    def __init__(self, map_: Map, camera: Camera) -> None:
        self._map, self._camera, self._bounds = map_, camera, camera.view_bounds()
        self._names = map_.tile_names(POINTS)
        self._open: OrderedDict[str, SearchableTile] = OrderedDict()
        self._searches = 0
        self.tile_errors: dict[str, str] = {}
        attributes = map_.attributes(POINTS) if self._names else {}
        self._map_sigma = np.array(attributes.get("map_sigma", [0.0, 0.0]), float)
        if attributes.get("descriptor", DESCRIPTOR_NAME) != DESCRIPTOR_NAME:
            raise MapError(
                f"{map_.path}: has '{attributes['descriptor']}' descriptors, which this release "
                "cannot match; upgrade vil_localizer"
            )
        if self._names and not any(self._tiles([name]) for name in self._names):
            raise MapError(self.tile_errors[self._names[0]])

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        descriptors = np.eye(2, dtype=np.float32)
        clear_matches(descriptors, descriptors, np.eye(2, 3), np.ones(2))

    def match(self, keypoints: Keypoints, prediction: Prediction | None = None) -> Matches:
        prediction = prediction or Prediction(keypoints.stamp_ns)
        queries = keypoints.descriptors.astype(np.float32)
        selection = self._select(queries, prediction) if len(queries) else []
        return Matches(
            keypoints.stamp_ns,
            self._match_within(keypoints, queries, selection),
            prediction.gravity,
            prediction.gravity_sigma_deg,
            self._map_sigma,
        )

    def _select(self, queries: Array, prediction: Prediction) -> _Selection:
        T_map_camera, sigma = prediction.T_map_camera, prediction.position_sigma
        near, in_view = [], []
        if np.isfinite(T_map_camera).all():
            names = self._map.tiles_near(POINTS, T_map_camera[:3, 3], _SIGHT_RANGE + 3 * sigma)
            near = self._tiles(names[:_MAX_OPEN_TILES])
            view = self._camera, self._bounds, T_map_camera, sigma
            in_view = _best_rows([(tile, *tile.rows_in_view(*view)) for tile in near])
        if prediction.is_confirmed or not self._names:
            return in_view
        # One tile a query, in turn, so that a large map never blocks the server for long.
        self._searches += 1
        searched = self._tiles([self._names[self._searches % len(self._names)]])
        return in_view + _best_rows([(tile, *tile.rows_seen_with(queries)) for tile in searched])

    def _tiles(self, names: list[str]) -> list[SearchableTile]:
        for name in names:
            if name not in self._open and name not in self.tile_errors:
                try:
                    landmarks = Landmarks(**self._map.tile(POINTS, name))
                    self._open[name] = SearchableTile(landmarks, self._names.index(name))
                except MapError as error:
                    self.tile_errors[name] = str(error)
                    _log.warning("%s", error)
            if name in self._open:
                self._open.move_to_end(name)
        while len(self._open) > _MAX_OPEN_TILES + 1:
            self._open.popitem(last=False)
        return [self._open[name] for name in names if name in self._open]

    @staticmethod
    def _match_within(keypoints: Keypoints, queries: Array, selection: _Selection) -> PointMatches:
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
