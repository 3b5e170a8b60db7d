"""What the map keeps of how each landmark looked."""

from collections.abc import Sequence

import numpy as np

from ..._base import Array
from ...geometry import down_angles
from ...maps import Landmarks
from .structure import Structure
from .views import View

MAX_DESCRIPTORS = 4
ALIKE_DISTANCE2 = 130**2


def _row_of_least(values: Array, starts: Array) -> Array:
    owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.lexsort((values, owners))[starts[:-1]]


def _distances2(descriptors: Array, others: Array) -> Array:
    difference = descriptors.astype(np.float32) - others
    return np.einsum("ij,ij->i", difference, difference)


def _representative_rows(descriptors: Array, starts: Array) -> Array:
    """Each landmark's most typical descriptor, then those least like the ones already taken."""
    counts = np.diff(starts)
    means = np.add.reduceat(descriptors, starts[:-1], dtype=np.float32) / counts[:, None]
    latest = _row_of_least(
        _distances2(descriptors, np.repeat(means.astype(np.float32), counts, axis=0)), starts
    )
    taken, gaps = [latest], np.full(len(descriptors), np.inf)
    for _ in range(MAX_DESCRIPTORS - 1):
        gaps = np.minimum(gaps, _distances2(descriptors, descriptors[np.repeat(latest, counts)]))
        latest = _row_of_least(-gaps, starts)
        taken.append(latest[gaps[latest] > ALIKE_DISTANCE2])
    return np.sort(np.concatenate(taken))


def make_landmarks(
    structure: Structure, views: Sequence[View], T_map_views: Array, keyframe_of_view: Array
) -> Landmarks:
    tracks, starts = structure.tracks, structure.tracks.starts()
    owners = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
    descriptors = np.concatenate([view.keypoints.descriptors for view in views])[tracks.keypoints]
    rows = _representative_rows(descriptors, starts)

    T_map_cameras = T_map_views[tracks.views[rows]]
    radians_a_pixel = tracks.radians_a_pixel()[rows]
    toward_camera = T_map_cameras[:, :3, 3] - structure.positions[owners[rows]]
    angles = np.concatenate([view.keypoints.angles for view in views])[tracks.keypoints[rows]]
    from_down = angles - down_angles(tracks.weights[rows], -T_map_cameras[:, 2, :3])
    observations = np.unique(np.column_stack([owners, keyframe_of_view[tracks.views]]), axis=0)
    return Landmarks(
        positions=structure.positions,
        covariances=structure.covariances.astype(np.float32),
        descriptors=descriptors[rows],
        descriptor_landmarks=owners[rows],
        descriptor_views=(toward_camera * radians_a_pixel[:, None]).astype(np.float32),
        descriptor_angles=(from_down % (2 * np.pi)).astype(np.float32),
        sighting_landmarks=observations[:, 0].astype(np.int32),
        sighting_keyframes=observations[:, 1].astype(np.int32),
    )
