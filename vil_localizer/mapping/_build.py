"""A point map from posed images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._optional import require
from .._progress import Progress, silent
from .._types import Array
from ..config import Config
from ..errors import InputError, MapError
from ..features._describer import DESCRIPTOR_NAME, Describer, describe
from ..formats import Recording
from ..geometry import Trajectory
from ..geometry._transforms import pose_error
from ..maps import Map
from ..maps._lines import DESCRIBED_LINES
from ..maps._points import PointMap
from ..maps._store import NewLayer, check_writable, write_layers
from ._adjustment import adjust_poses
from ._appearance import make_landmarks
from ._association import associate, share_explained
from ._line_landmarks import described_line_layer
from ._structure import Structure, relative_sigmas, select_points, track_table, triangulate_tracks
from ._views import Keyframe, posed_keyframes, poses_of

_KEYPOINT_SURPLUS = 2  # a map needs more keypoints than a query, to contain the query's
_ROUGH_ERROR_PX = 6.0
_FINE_ERROR_PX = 2.0
_MAX_RELATIVE_SIGMA = 0.1
_MIN_SHARE_EXPLAINED = 0.5
_MIN_LANDMARKS = 30


def _dependable(structure: Structure, T_map_views: Array) -> Structure:
    """Two views cannot expose a wrong match along the epipolar line, so three are asked for."""
    long_enough = np.diff(structure.tracks.starts()) >= 3
    sharp = relative_sigmas(structure, T_map_views) < _MAX_RELATIVE_SIGMA
    structure = select_points(structure, long_enough & sharp)
    if len(structure.positions) < _MIN_LANDMARKS:
        raise MapError(
            f"only {len(structure.positions)} landmarks could be triangulated; check that the "
            "poses are the IMU's in a z-up frame, and that the camera moves and sees texture"
        )
    return structure


def visual_layers(keyframes: Sequence[Keyframe], progress: Progress) -> dict[str, NewLayer]:
    views = [view for keyframe in keyframes for view in keyframe.views]
    if len(views) < 3:
        raise MapError(
            "the poses hardly move, so nothing can be triangulated; record a longer path"
        )
    keyframe_of_view = np.repeat(np.arange(len(keyframes)), [len(k.views) for k in keyframes])
    mounts = np.array([view.camera.T_imu_camera for view in views])
    given = np.array([keyframe.T_map_imu for keyframe in keyframes])

    T_map_views = given[keyframe_of_view] @ mounts
    if (share := share_explained(views, T_map_views)) < _MIN_SHARE_EXPLAINED:
        raise MapError(
            f"the poses explain only {share:.0%} of the matches between images; they must be the "
            "IMU's poses in the map, on the images' clock, and the calibration must be this rig's"
        )
    tracks = track_table(views, associate(views, T_map_views, progress))
    for _ in progress(range(1), "Adjusting poses", 1):
        rough = _dependable(triangulate_tracks(tracks, T_map_views, _ROUGH_ERROR_PX), T_map_views)
        adjusted = adjust_poses(given, views, keyframe_of_view, rough)
    T_map_views = adjusted[keyframe_of_view] @ mounts
    structure = _dependable(triangulate_tracks(tracks, T_map_views, _FINE_ERROR_PX), T_map_views)

    spare = 2 * len(structure.errors_px) - 3 * len(structure.positions)
    pixel_variance = (structure.errors_px**2).sum() / spare
    structure = replace(structure, covariances=structure.covariances * pixel_variance)
    # Where images and given poses disagree, the map may be off by as much.
    metres, radians = np.sqrt(
        (pose_error(given, adjusted).reshape(-1, 2, 3) ** 2).mean(axis=(0, 2))
    )
    points = PointMap(
        make_landmarks(structure, views, T_map_views, keyframe_of_view),
        DESCRIPTOR_NAME,
        (float(metres), float(radians)),
        np.array([keyframe.stamp_ns for keyframe in keyframes]),
        adjusted,
    )
    return points.layers() | {DESCRIBED_LINES: described_line_layer(views, T_map_views, progress)}


def read_keyframes(
    recording: Recording,
    poses: Trajectory | None,
    config: Config,
    progress: Progress,
    describer: Describer = describe,
) -> list[Keyframe]:
    poses = poses_of(recording, poses)
    rig = recording.calibration() if config.use_stereo else recording.calibration().mono()
    count = _KEYPOINT_SURPLUS * config.max_keypoints
    keyframes = list(posed_keyframes(recording, rig, poses, describer, count, progress))
    if not keyframes:
        raise InputError(
            f"{recording.path}: no image has a pose at its time; check the poses' stamps"
        )
    return keyframes


def build_point_map(
    recordings: Sequence[Recording],
    path: str | Path,
    poses: Trajectory | None = None,
    config: Config | None = None,
    progress: Progress = silent,
) -> Map:
    """Write the visual layers of the map at `path`, keeping its cloud and bare lines.

    `poses` are the IMU's in the map; by default, each recording's reference poses.
    """
    check_writable(Path(path))
    require("gtsam", "mapping")
    keyframes = [
        keyframe
        for recording in recordings
        for keyframe in read_keyframes(recording, poses, config or Config(), progress)
    ]
    write_layers(Path(path), visual_layers(keyframes, progress))
    return Map(path)
