"""Which of a map's landmarks a posed view should show, and which it does."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array
from ...maps import PointMap
from ..visual import View

_MAX_DISTANCE2 = 260**2
_NEARBY_KEYPOINTS = 4
# A landmark is expected from where it was seen, give or take this share of its distance. From
# elsewhere it may be hidden, or look different.
_VIEWPOINT_SHARE = 0.25
_MARGIN_PX = 20


class Sighted(NamedTuple):
    expected: Array  # landmarks
    landmarks: Array  # that were found; the rest has a row for each
    keypoints: Array
    distances2: Array  # from the landmark's nearest descriptor
    descriptors: Array
    views: Array
    angles: Array


class Census:
    def __init__(self, points: PointMap, max_error_px: float) -> None:
        self._marks, self._max_error_px = points.landmarks, max_error_px
        self._viewpoints = points.keyframe_poses[:, :3, 3]

    def sighted(self, view: View, T_map_camera: Array) -> Sighted:
        marks, camera, centre = self._marks, view.camera, T_map_camera[:3, 3]
        offsets = marks.positions - centre
        distances, local = np.linalg.norm(offsets, axis=1), offsets @ T_map_camera[:3, :3]
        in_view = camera.sees(local)
        pixels = np.full((len(marks), 2), -1.0)
        pixels[in_view] = camera.project(local[in_view])

        size = np.array([camera.width, camera.height])
        inside = ((pixels > _MARGIN_PX) & (pixels < size - _MARGIN_PX)).all(axis=1)
        apart = np.linalg.norm(self._viewpoints - centre, axis=1)[marks.sighting_keyframes]
        owners = marks.sighting_landmarks
        expected = np.unique(
            owners[inside[owners] & (apart < _VIEWPOINT_SHARE * distances[owners])]
        )

        found, rows, distances2 = self._found(view, pixels, in_view)
        keypoints = view.keypoints
        down = camera.down_at(keypoints.pixels[rows], -T_map_camera[2, :3])
        return Sighted(
            expected,
            found,
            rows,
            distances2,
            keypoints.descriptors[rows],
            (-offsets[found] * keypoints.scales[rows, None] / camera.focal_px).astype(np.float32),
            ((keypoints.angles[rows] - down) % (2 * np.pi)).astype(np.float32),
        )

    def _found(self, view: View, pixels: Array, in_view: Array) -> tuple[Array, Array, Array]:
        """Landmarks with a keypoint at their place that looks like them, and the likest one."""
        marks, keypoints = self._marks, view.keypoints
        rows = np.flatnonzero(in_view[marks.descriptor_landmarks])
        if len(rows) == 0 or len(keypoints.pixels) < _NEARBY_KEYPOINTS:
            return np.empty(0, int), np.empty(0, int), np.empty(0)
        owners = marks.descriptor_landmarks[rows]
        misses_px, nearby = cKDTree(keypoints.pixels).query(pixels[owners], _NEARBY_KEYPOINTS)
        close, ranks = np.nonzero(misses_px < self._max_error_px * keypoints.scales[nearby])
        owners, nearby = owners[close], nearby[close, ranks]
        differences = marks.descriptors[rows[close]] - keypoints.descriptors[nearby].astype(
            np.float32
        )
        distances2 = np.einsum("ij,ij->i", differences, differences)
        order = np.argsort(distances2, kind="stable")[: (distances2 < _MAX_DISTANCE2).sum()]
        best = order[np.unique(owners[order], return_index=True)[1]]
        return owners[best], nearby[best], distances2[best]
