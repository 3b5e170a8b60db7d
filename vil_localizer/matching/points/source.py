"""Offers point landmarks: those that should be in view, and those of look-alike keyframes."""

import math

import numpy as np

from ..._base import Array
from ...config import Config
from ...geometry import Camera, invert, level_rotation, transform_points
from ...maps import KEYFRAMES, POINTS, Map
from ...messages import Keypoints, PointMatches, PositionFix, Prediction, joined
from ..nearest import nearest_rows
from ..tiles import TileCache
from .places import (
    Found,
    Place,
    Query,
    Selection,
    best_matches,
    elsewhere,
    likely_views,
    match_place,
)
from .tile import Area, SearchableTile, neighbours_in
from .tile_search import MAX_MATCHES, angles_from_down, by_voting

SIGHT_RANGE = 60.0
ANYWHERE = PositionFix(np.zeros(2), math.inf)  # every tile is searched, however long that takes
_MAX_CANDIDATES = 5000
_USUAL_SIGHT = 30.0  # most landmarks in view are nearer than this
_MAX_SEARCHED = 8000
_PROBES_A_GUESS = 150
_SEARCHED_BYTES = 100e6  # only places that are searched together can show up as look-alikes


def _best_rows(scored: list[tuple[SearchableTile, Array, Array]]) -> Selection:
    scores = np.concatenate([np.empty(0), *(scores for _, _, scores in scored)])
    if len(scores) <= _MAX_CANDIDATES:
        return [(tile, rows) for tile, rows, _ in scored]
    floor = np.partition(scores, -_MAX_CANDIDATES)[-_MAX_CANDIDATES]
    return [(tile, rows[scores >= floor]) for tile, rows, scores in scored]


def make_query(
    keypoints: Keypoints, descriptors: Array, camera: Camera, gravity: Array | None
) -> Query:
    if gravity is None:  # as the keypoints were described, if they were upright
        roll = np.angle(np.exp(1j * keypoints.angles).sum())
        gravity = np.array([math.cos(roll), math.sin(roll), 0.0])
    rays = camera.to_bearings(keypoints.pixels) @ level_rotation(-gravity).T
    return Query(keypoints, descriptors, rays)


class PointSource:
    def __init__(self, map_: Map, config: Config, budget_mb: float) -> None:
        def load(name: str, first_id: int) -> SearchableTile:
            return SearchableTile(map_.indexed_landmarks(name), first_id, config.descriptor_index)

        self._codebook, self._votes = map_.codebook, config.match_filter == "voting"
        self._max_error_px = config.max_error_px
        self.tiles = TileCache(map_, POINTS, load, budget_mb)
        if self.tiles.names:
            self._keyframe_poses = map_.tile(KEYFRAMES, "all")["poses"]
            self._descriptor_size = map_.descriptor_size

    def matching(
        self, keypoints: Keypoints, prediction: Prediction, camera: Camera, fix: PositionFix | None
    ) -> PointMatches:
        if len(keypoints.pixels) == 0 or not self.tiles.names:
            return PointMatches()
        if keypoints.descriptors.shape[1] != self._descriptor_size:  # meant for the map before
            return PointMatches()
        if fix is not None and math.isinf(fix.sigma):
            groups = self.tiles.in_groups()
            parts = [self._matches(keypoints, prediction, camera, x, None) for x in groups]
            return joined([part[: 2 * MAX_MATCHES // len(parts) + 1] for part in parts])
        area, tiles = Area(fix.position, _USUAL_SIGHT + 2 * fix.sigma) if fix else None, []
        if not prediction.is_confirmed:
            tiles = self.tiles.near(*area) if area else self.tiles.next_in_turn(_SEARCHED_BYTES)
        return self._matches(keypoints, prediction, camera, tiles, area)

    def _matches(
        self,
        keypoints: Keypoints,
        prediction: Prediction,
        camera: Camera,
        searched: list[SearchableTile],
        area: Area | None,
    ) -> PointMatches:
        T, sigma = prediction.T_map_camera, prediction.position_sigma
        near = self.tiles.near(T[:3, 3], SIGHT_RANGE + 3 * sigma) if prediction.has_pose else []
        if not (near or searched):
            return PointMatches()
        gravity = prediction.gravity if np.isfinite(prediction.gravity).all() else None
        keypoints = self._likeliest_guess(keypoints, list(dict.fromkeys(near + searched)))
        query = make_query(keypoints, self._comparable(keypoints.descriptors), camera, gravity)
        places: dict[int | None, Place] = {}  # by keyframe
        if searched:
            angles = None if gravity is None else angles_from_down(keypoints, camera, gravity)
            found = neighbours_in(searched, query.descriptors, angles, area)
            if (
                self._votes
                and gravity is not None
                and (voted := by_voting(keypoints, camera, gravity, found))
            ):
                return voted
            self._add_likely_places(places, query, found, _MAX_SEARCHED)
            if places and (others := elsewhere(found, list(places.values()))):
                self._add_likely_places(places, query, others, _MAX_SEARCHED // 4)
        if near:
            in_view = _best_rows([(tile, *tile.rows_in_view(camera, T, sigma)) for tile in near])
            places[None] = match_place(query, in_view, T[:3, 3])
        return best_matches(list(places.values()))

    def _add_likely_places(
        self, places: dict[int | None, Place], query: Query, found: Found, most_rows: int
    ) -> None:
        compared = 0
        for keyframe, seen in likely_views(found):
            if keyframe not in places:
                places[keyframe] = match_place(query, seen, self._keyframe_poses[keyframe, :3, 3])
            if (compared := compared + sum(len(rows) for _, rows in seen)) > most_rows:
                break

    def recognized_share(
        self, keypoints: Keypoints, T_map_camera: Array, camera: Camera, reach: float
    ) -> float:
        """Of the keypoints that a landmark falls on from this pose, those most like that landmark.

        A look-alike explains the few keypoints that proposed it, and the true place more. `reach`
        is how far to look for landmarks.
        """
        tiles = self.tiles.near(T_map_camera[:3, 3], reach)
        in_view = _best_rows([(x, *x.rows_in_view(camera, T_map_camera, 0.0)) for x in tiles])
        marks = [(tile.landmarks, rows) for tile, rows in in_view if len(rows)]
        if not marks or len(keypoints.pixels) == 0:
            return 0.0
        positions = np.concatenate([x.positions[x.descriptor_landmarks[rows]] for x, rows in marks])
        local = transform_points(invert(T_map_camera), positions)
        if not (is_seen := camera.sees(local)).any():
            return 0.0
        descriptors = np.concatenate([x.descriptors[rows] for x, rows in marks])[is_seen]
        keypoints, pixels = self._likeliest_guess(keypoints, tiles), camera.project(local[is_seen])
        likest = nearest_rows(self._comparable(keypoints.descriptors), descriptors, 1)[0][:, 0]
        radii = self._max_error_px * keypoints.scales
        misses = np.abs((keypoints.pixels @ [1, 1j])[:, None] - pixels @ [1, 1j])
        is_covered = misses.min(axis=1) < radii
        is_recognized = misses[np.arange(len(radii)), likest] < radii
        return float(is_recognized.sum() / max(is_covered.sum(), 1))

    def _likeliest_guess(self, keypoints: Keypoints, tiles: list[SearchableTile]) -> Keypoints:
        """Of an image that was described at several rolls, the one most like the map."""
        if len(keypoints.guesses) == 0:
            return keypoints
        guesses, counts = np.unique(keypoints.guesses, return_counts=True)
        probes = np.concatenate(
            [
                np.flatnonzero(keypoints.guesses == guess)[:: count // _PROBES_A_GUESS + 1]
                for guess, count in zip(guesses, counts, strict=True)
            ]
        )
        queries = self._comparable(keypoints.descriptors[probes])
        costs = np.min([x.costs[:, 0] for _, x in neighbours_in(tiles, queries)], axis=0)
        # The lower quartile, since most keypoints have no landmark.
        fits = [np.quantile(costs[keypoints.guesses[probes] == guess], 0.25) for guess in guesses]
        return keypoints.where(keypoints.guesses == guesses[np.argmin(fits)])

    def _comparable(self, descriptors: Array) -> Array:
        """A compressed map is matched in its codebook's axes, which are all that it has."""
        if self._codebook is not None:
            return self._codebook.project(descriptors)
        return descriptors.astype(np.float32)
