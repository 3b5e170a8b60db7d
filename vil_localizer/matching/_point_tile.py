"""One tile of landmarks, ready to be searched."""

import math

import faiss
import numpy as np

from .._types import Array
from ..geometry import Camera
from ..maps._points import Landmarks

_EXACT_SEARCH_BELOW = 4000
_PROBED_CELLS = 6
_VOTING_RATIO2 = 0.85**2
_BEST_KEYFRAMES = 6
_MIN_VIEW_COSINE = math.cos(math.radians(60))
# Metres a pixel covers, now against then: the query's pyramid can make up for this range.
_RESOLUTION_RANGE = (0.08, 2.0)


def _build_index(descriptors: Array) -> faiss.Index:
    count, size = descriptors.shape
    index = faiss.IndexFlatL2(size)
    if count >= _EXACT_SEARCH_BELOW:
        index = faiss.IndexIVFFlat(index, size, int(math.sqrt(count)))
        index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 4, 40, _PROBED_CELLS
        index.train(descriptors)
    index.add(descriptors)
    return index


class SearchableTile:
    def __init__(self, landmarks: Landmarks, first_id: int) -> None:
        self.landmarks = landmarks
        self.first_id = first_id
        self._index = _build_index(landmarks.descriptors.astype(np.float32))
        self._keyframe_sizes = np.bincount(landmarks.sighting_keyframes)

    def rows_in_view(
        self, camera: Camera, bounds: Array, T_map_camera: Array, position_sigma: float
    ) -> tuple[Array, Array]:
        """Descriptors that a camera near this pose may match, and how alike their views are."""
        landmarks = self.landmarks
        offsets = landmarks.positions - T_map_camera[:3, 3]
        local, distances = offsets @ T_map_camera[:3, :3], np.linalg.norm(offsets, axis=1)
        margin = (3 * position_sigma + 0.1 * distances)[:, None]
        within = (local[:, :2] > bounds[0] * local[:, 2:] - margin) & (
            local[:, :2] < bounds[1] * local[:, 2:] + margin
        )
        rows = np.flatnonzero((within[:, 0] & within[:, 1])[landmarks.descriptor_landmarks])
        owners, views = landmarks.descriptor_landmarks[rows], landmarks.descriptor_views[rows]
        resolutions, distances = np.linalg.norm(views, axis=1), np.maximum(distances[owners], 1e-6)
        cosines = -np.einsum("ij,ij->i", views, offsets[owners]) / (resolutions * distances)
        coarseness, doubt = (
            distances / camera.focal_px / resolutions,
            3 * position_sigma / distances,
        )
        usable = (coarseness * (1 + doubt) > _RESOLUTION_RANGE[0]) & (
            coarseness * (1 - doubt) < _RESOLUTION_RANGE[1]
        )
        usable &= cosines > _MIN_VIEW_COSINE - doubt
        return rows[usable], cosines[usable]

    def keyframe_surprise(self, descriptors: Array, ignored: slice | None = None) -> Array:
        """How many sigmas more matches each keyframe has than chance would give it.

        Landmarks that the `ignored` keyframes see take no part.
        """
        landmarks, usable = self.landmarks, np.ones(len(self.landmarks), bool)
        if ignored:
            is_ignored = np.zeros(len(self._keyframe_sizes), bool)
            is_ignored[ignored] = True
            usable[landmarks.sighting_landmarks[is_ignored[landmarks.sighting_keyframes]]] = False
        distances2, rows = self._index.search(descriptors, 8 if ignored else 4)
        owners = landmarks.descriptor_landmarks[rows]
        clear = (rows >= 0) & (distances2 < _VOTING_RATIO2 * distances2[:, -1:]) & usable[owners]
        firsts = owners[np.arange(len(rows)), clear.argmax(axis=1)][clear.any(axis=1)]
        matched = np.bincount(firsts, minlength=len(landmarks)) > 0
        votes = np.bincount(landmarks.sighting_keyframes, matched[landmarks.sighting_landmarks])
        by_chance = self._keyframe_sizes * matched.mean()
        return (votes - by_chance) / np.sqrt(by_chance + 1)

    def rows_seen_by(self, keyframes: Array) -> Array:
        landmarks, seen = self.landmarks, np.zeros(len(self.landmarks), bool)
        seen[landmarks.sighting_landmarks[np.isin(landmarks.sighting_keyframes, keyframes)]] = True
        return np.flatnonzero(seen[landmarks.descriptor_landmarks])

    def rows_seen_with(self, descriptors: Array) -> tuple[Array, Array]:
        """Descriptors from the keyframes that look most like the query, and how much they do."""
        landmarks, surprise = self.landmarks, self.keyframe_surprise(descriptors)
        surprise[np.argsort(-surprise, kind="stable")[_BEST_KEYFRAMES:]] = 0
        weights = np.maximum(surprise, 0)[landmarks.sighting_keyframes]
        scores = np.bincount(landmarks.sighting_landmarks, weights, len(landmarks))
        scores = scores[landmarks.descriptor_landmarks]
        return np.flatnonzero(scores), scores[scores > 0]
