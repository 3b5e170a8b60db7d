"""A visual map from keyframes whose poses are given."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base import NS_PER_S, Array, Progress
from ...config import Config
from ...errors import InputError, MapError
from ...formats import Recording
from ...geometry import Camera, Rig, Trajectory, make_transform, nearest_rotation, pose_error
from ...maps import VisualMap
from ..passes import TrackedRecording
from ..shutter import felt_turning
from .adjustment import adjust_poses
from .association import choose_pairs, match_pairs, share_explained
from .checkpoints import Arrays, Checkpoints, fingerprint
from .keyframe_set import KeyframeSet
from .views import Keyframe, View, with_global_shutter

_log = logging.getLogger(__name__)
_MIN_SHARE_AS_GIVEN, _MIN_SHARE_ADJUSTED = 0.4, 0.5  # of the matches, explained by the poses
# How far given poses are trusted at first. Even motion capture has calibration and timing errors.
_BEST_POSE_SIGMAS = np.array([0.005, math.radians(0.3)])
_CORRELATION = 3.0  # about ten keyframes in a row share an error, so each must count for less
_MOST_ROUNDS = 3


def _through(view: View, camera: Camera) -> View:
    ends = view.segments.ends
    ends = camera.to_normalized(view.camera.to_pixels(ends.reshape(-1, 2))).reshape(ends.shape)
    bearings = camera.to_bearings(view.keypoints.pixels)
    return View(camera, view.keypoints, bearings, replace(view.segments, ends=ends))


def _seen_by(keyframes: Sequence[Keyframe], rig: Rig, poses: Trajectory) -> list[Keyframe]:
    stamps = np.array([each.stamp_ns for each in keyframes]) + round(rig.time_offset_s * NS_PER_S)
    return [
        Keyframe(each.stamp_ns, T, tuple(map(_through, each.views, rig.cameras)))
        for each, T in zip(keyframes, poses.at(stamps), strict=True)
    ]


def _fit(keyframes: Sequence[Keyframe]) -> float:
    together = KeyframeSet(keyframes)
    T_map_views = together.view_poses(np.array([each.T_map_imu for each in keyframes]))
    return share_explained(together.views, T_map_views) if len(T_map_views) >= 3 else 0.0


def calibrated_keyframes(
    keyframes: list[Keyframe],
    recording: Recording,
    poses: Trajectory,
    config: Config,
    progress: Progress,
) -> list[Keyframe]:
    """With what the odometry finds wrong in the calibration put right, and a global shutter.

    Poses that came from the camera fit the stated mount and clock even if those are wrong, so the
    images choose between these and the corrected ones.
    """
    stated, found = recording.calibration().in_use(config.use_stereo), None
    try:
        if recording.has_imu:
            tracked = TrackedRecording.of(recording, stated, config, progress)
            found = tracked.fused(stated, config, progress).corrected_rig
    except InputError as error:
        _log.warning("the calibration is used as stated, unchecked: %s", error)
    if found is None:
        return [with_global_shutter(each, stated, poses) for each in keyframes]
    candidates = itertools.product((found, stated), repeat=2)
    rigs = (
        replace(found.remounted(mount.lead.T_imu_camera), time_offset_s=clock.time_offset_s)
        for mount, clock in candidates
    )
    (stamps_ns, imu), offset_ns = tracked.imu_table(found), round(found.time_offset_s * NS_PER_S)
    straightened = [
        with_global_shutter(
            each, found, felt_turning(stamps_ns, imu[:, :3], each.stamp_ns + offset_ns)
        )
        for each in _seen_by(keyframes, found, poses)
    ]
    return max((_seen_by(straightened, rig, poses) for rig in rigs), key=_fit)


def _check_fit(together: KeyframeSet, poses: Array, least_share: float) -> None:
    if (share := share_explained(together.views, together.view_poses(poses))) < least_share:
        raise MapError(
            f"the poses explain only {share:.0%} of the matches between images; they must be the "
            "IMU's poses in the map, on the images' clock, and the calibration must be this rig's"
        )


def _matches(together: KeyframeSet, poses: Array, progress: Progress) -> Array:
    T_map_views = together.view_poses(poses)
    return match_pairs(together.views, T_map_views, choose_pairs(T_map_views), progress)


def _disagreement(given: Array, adjusted: Array) -> Array:
    """On one axis: metres, radians."""
    return np.sqrt((pose_error(given, adjusted).reshape(-1, 2, 3) ** 2).mean(axis=(0, 2)))


def _refined(together: KeyframeSet, given: Array, matches: Array, progress: Progress) -> Arrays:
    """Poses that prove rough, as a 2D SLAM's do, are trusted less and adjusted again.

    All of them together still hold the frame. A turn that they all share is an error of the
    sensor's stated mount, and is taken out so that it does not turn the map.
    """
    poses, targets, sigmas = given, given, _BEST_POSE_SIGMAS
    for attempt in range(_MOST_ROUNDS):
        for _ in progress(range(1), "Adjusting poses", 1):
            structure = together.rough_structure(matches, poses)
            observed = together.views, together.keyframe_of_view, structure
            poses = adjust_poses(targets, *observed, poses, sigmas)
        if attempt == 0:
            if (_disagreement(given, poses) < sigmas).all():
                break
            _check_fit(together, poses, _MIN_SHARE_ADJUSTED)
            matches = _matches(together, poses, progress)
        shared = nearest_rotation((given[:, :3, :3].transpose(0, 2, 1) @ poses[:, :3, :3]).sum(0))
        targets = given @ make_transform(shared, np.zeros(3))
        sigmas = np.maximum(_CORRELATION * _disagreement(targets, poses), _BEST_POSE_SIGMAS)
    return {"poses": poses, "matches": matches}


def map_from_posed(
    keyframes: Sequence[Keyframe],
    progress: Progress,
    checkpoints: Checkpoints | None = None,
    adjust_given: bool = True,
) -> VisualMap:
    together = KeyframeSet(keyframes)
    given = np.array([keyframe.T_map_imu for keyframe in keyframes])
    views = together.views
    T_map_views = together.view_poses(given)
    checkpoints = checkpoints or Checkpoints()
    if len(views) < 3:
        raise MapError(
            "the poses hardly move, so nothing can be triangulated; record a longer path"
        )
    _check_fit(together, given, _MIN_SHARE_AS_GIVEN if adjust_given else _MIN_SHARE_ADJUSTED)
    key = fingerprint(T_map_views, *(view.bearings for view in views))
    matches = checkpoints.stage(
        "matches", key, lambda: {"matches": _matches(together, given, progress)}
    )["matches"]
    poses = given
    if adjust_given:
        refined = checkpoints.stage(
            "poses", key, lambda: _refined(together, given, matches, progress)
        )
        poses, matches = refined["poses"], refined["matches"]
    # Where images and given poses disagree, the map may be off by as much.
    metres, radians = _disagreement(given, poses).tolist()
    return together.visual_map(matches, poses, (metres, radians), progress)
