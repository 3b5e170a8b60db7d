"""The views of many keyframes, and the landmarks that their matches give."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base import Array, Progress
from ...errors import MapError
from ...geometry import Trajectory, merged
from ...maps import Landmarks, PointMap, VisualMap
from ...messages import Descriptor
from .appearance import make_landmarks
from .association import choose_pairs, join_tracks, match_pairs
from .line_landmarks import described_lines
from .structure import (
    Structure,
    on_surfaces,
    relative_sigmas,
    select_points,
    surfaces_of,
    track_table,
    triangulate_tracks,
)
from .views import Keyframe

_ROUGH_ERROR_PX = 6.0
_FINE_ERROR_PX = 2.0
_MAX_RELATIVE_SIGMA = 0.1
_WELL_COVERED_LANDMARKS = 400
_MIN_LANDMARKS = 30


class KeyframeSet:
    """Views are numbered through the keyframes, and keypoints through the views."""

    def __init__(self, keyframes: Sequence[Keyframe]) -> None:
        self.stamps_ns = np.array([keyframe.stamp_ns for keyframe in keyframes])
        self.views = [view for keyframe in keyframes for view in keyframe.views]
        counts = [len(keyframe.views) for keyframe in keyframes]
        self.keyframe_of_view = np.repeat(np.arange(len(counts)), counts)
        self.first_views = np.cumsum([0, *counts[:-1]])
        self.first_keypoints = np.cumsum([0, *(len(view.bearings) for view in self.views)])

    def view_poses(self, T_map_imus: Array) -> Array:
        return T_map_imus[self.keyframe_of_view] @ np.array(
            [view.camera.T_imu_camera for view in self.views]
        )

    def rough_structure(self, matches: Array, poses: Array) -> Structure:
        """For poses that are not adjusted yet."""
        return self._structure(matches, poses, _ROUGH_ERROR_PX)

    def visual_map(
        self,
        matches: Array,
        poses: Array,
        map_sigma: tuple[float, float],
        progress: Progress,
        trajectory: Trajectory | None = None,
    ) -> VisualMap:
        structure = self._final_structure(matches, poses)
        landmarks, T_map_views = self._landmarks(structure, poses), self.view_poses(poses)
        if landmarks is None or len(landmarks) < _MIN_LANDMARKS:
            raise MapError(
                f"only {len(landmarks or ())} landmarks could be triangulated; the "
                f"camera must move, and see texture"
            )
        name = Descriptor.UPRIGHT_ROOTSIFT.name.lower()
        points = PointMap(landmarks, name, map_sigma, self.stamps_ns, poses)
        return VisualMap(
            points,
            described_lines(self.views, T_map_views, surfaces_of(structure, T_map_views), progress),
            trajectory or merged([Trajectory(self.stamps_ns, poses)]),
        )

    def landmarks_at(self, poses: Array, progress: Progress) -> Landmarks | None:
        """For poses that are final."""
        if len(self.views) < 2:
            return None
        T_map_views = self.view_poses(poses)
        matches = match_pairs(self.views, T_map_views, choose_pairs(T_map_views), progress)
        return self._landmarks(self._final_structure(matches, poses), poses)

    def _final_structure(self, matches: Array, poses: Array) -> Structure:
        structure = self._structure(matches, poses, _FINE_ERROR_PX, fill_sparse=True)
        if len(structure.positions) == 0:
            return structure
        spare = 2 * len(structure.errors_px) - 3 * len(structure.positions)
        structure = replace(
            structure, covariances=structure.covariances * (structure.errors_px**2).sum() / spare
        )
        return on_surfaces(structure, self.view_poses(poses))

    def _landmarks(self, structure: Structure, poses: Array) -> Landmarks | None:
        if len(structure.positions) == 0:
            return None
        return make_landmarks(structure, self.views, self.view_poses(poses), self.keyframe_of_view)

    def _structure(
        self, matches: Array, poses: Array, max_error_px: float, fill_sparse: bool = False
    ) -> Structure:
        view_of = np.repeat(np.arange(len(self.views)), np.diff(self.first_keypoints))
        labels = join_tracks(matches[np.argsort(matches[:, 2], kind="stable")], view_of)
        T_map_views = self.view_poses(poses)
        structure = triangulate_tracks(track_table(self.views, labels), T_map_views, max_error_px)
        is_sharp = relative_sigmas(structure, T_map_views) < _MAX_RELATIVE_SIGMA
        # Two views cannot expose a wrong match along the epipolar line, so three are asked for.
        lengths, seen_in = np.diff(structure.tracks.starts()), structure.tracks.views
        is_sure = is_sharp & (lengths >= 3)
        if fill_sparse and len(lengths):  # or else a look-alike with more landmarks would win
            counts = np.bincount(seen_in, np.repeat(is_sure, lengths))
            fewest = np.minimum.reduceat(counts[seen_in], structure.tracks.starts()[:-1])
            is_sure |= is_sharp & (fewest < _WELL_COVERED_LANDMARKS)
        return select_points(structure, is_sure)
