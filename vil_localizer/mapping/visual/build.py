"""Builds a map's visual layers from recordings, with or without poses."""

import contextlib
import logging
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..._base import Array, Progress, require, silent
from ...config import Config
from ...errors import InputError, MapError
from ...features import Describer, describe
from ...formats import Recording
from ...geometry import Rig, Trajectory, invert, make_transform
from ...maps import POINTS, Map, VisualMap, check_writable
from ..models import Features
from ..workers import Workers, workers_at
from .checkpoints import Arrays, Checkpoints, file_states, fingerprint
from .in_scan import ScanPoses, localize_in_scan, scan_at, with_error_of
from .keyframe_set import KeyframeSet
from .posed import calibrated_keyframes, map_from_posed
from .saving import save_visual_map
from .unposed import dense_trajectory, place_sessions, run_odometry, sessions_in
from .views import (
    KEYPOINT_SURPLUS,
    Keyframe,
    pack_keyframes,
    posed_keyframes,
    poses_of,
    unpack_keyframes,
)

_log = logging.getLogger(__name__)
# How far nearby landmarks of a map made without poses are off together: metres, radians.
_UNPOSED_MAP_SIGMA = (0.01, math.radians(0.1))


def _rig_of(recording: Recording, config: Config) -> Rig:
    return recording.calibration().in_use(config.use_stereo)


def _key_of(recording: Recording, config: Config, features: Features, *more: object) -> str:
    masks = [Path(mask).expanduser() for mask in (config.mask, config.right_mask) if mask]
    files = [file_states(path) for path in (recording.path, *masks)]
    with np.printoptions(precision=17):
        return fingerprint(
            files, _rig_of(recording, config), config, features.descriptor, features.network, *more
        )


def read_keyframes(
    recording: Recording,
    poses: Trajectory,
    config: Config,
    progress: Progress,
    workers: Workers,
    describer: Describer = describe,
) -> list[Keyframe]:
    count = KEYPOINT_SURPLUS * config.max_keypoints
    keyframes = list(
        posed_keyframes(
            recording,
            _rig_of(recording, config),
            poses,
            describer,
            count,
            progress,
            workers,
            config,
        )
    )
    if not keyframes:
        raise InputError(
            f"{recording.path}: no image has a pose at its time; check the poses' stamps"
        )
    return keyframes


def _with_poses(
    recordings: Sequence[Recording],
    poses: Sequence[Trajectory],
    config: Config,
    features: Features,
    checkpoints: Checkpoints,
    progress: Progress,
    workers: Workers,
    adjust_given: bool,
) -> VisualMap:
    def describe_one(recording: Recording, own: Trajectory) -> Arrays:
        keyframes = read_keyframes(recording, own, config, progress, workers, features.describer)
        return pack_keyframes(calibrated_keyframes(keyframes, recording, own, config, progress))

    keyframes = []
    for recording, own in zip(recordings, poses, strict=True):
        key = _key_of(recording, config, features, own.stamps_ns, own.poses)
        keyframes += unpack_keyframes(
            checkpoints.stage("keyframes", key, partial(describe_one, recording, own)),
            _rig_of(recording, config),
        )
    return map_from_posed(keyframes, progress, checkpoints, adjust_given)


def _without_poses(
    recordings: Sequence[Recording],
    existing: VisualMap | None,
    config: Config,
    features: Features,
    checkpoints: Checkpoints,
    progress: Progress,
    workers: Workers,
) -> VisualMap:
    sessions, keys = [], [_key_of(recording, config, features) for recording in recordings]
    for recording, key in zip(recordings, keys, strict=True):
        rig = _rig_of(recording, config)
        run = partial(
            run_odometry,
            recording,
            rig,
            config,
            KEYPOINT_SURPLUS * config.max_keypoints,
            progress,
            workers,
            features.describer,
        )
        sessions += sessions_in(checkpoints.stage("odometry", key, run), str(recording.path), rig)
    # The optimizer works near the origin, whatever the existing map's coordinates.
    T_map_local = make_transform(
        np.eye(3), existing.points.keyframe_poses[0, :3, 3] if existing else np.zeros(3)
    )
    local = existing.moved(invert(T_map_local)).points if existing else None
    key = fingerprint(keys, local and local.keyframe_poses)
    placed = checkpoints.stage(
        "placed", key, lambda: place_sessions(sessions, local, config, progress)
    )
    for k in np.setdiff1d(np.arange(len(sessions)), placed["sessions"]):
        _log.warning(
            "%s: shares no clear view with the rest of the map, and is left out", sessions[k].name
        )
    sessions, poses = [sessions[k] for k in placed["sessions"]], placed["poses"]
    keyframes = KeyframeSet([keyframe for session in sessions for keyframe in session.keyframes])
    return keyframes.visual_map(
        placed["matches"], poses, _UNPOSED_MAP_SIGMA, progress, dense_trajectory(sessions, poses)
    ).moved(T_map_local)


def _warn_of_replacing(path: Path) -> None:
    with contextlib.suppress(MapError):  # none yet, or a damaged one
        if count := Map(path).count(POINTS):
            _log.warning(
                "%s: its %d landmarks are replaced when this build ends; to add to them, stop now "
                "and give --extend",
                path,
                count,
            )


def build_point_map(
    recordings: Sequence[Recording],
    path: str | Path,
    poses: Trajectory | Sequence[Trajectory] | None = None,
    config: Config | None = None,
    progress: Progress = silent,
    *,
    use_poses: bool = True,
    extend: bool = False,
    scheduler: str | None = None,
    poses_are_exact: bool = False,
    initial_pose: Array | None = None,
    features: str | None = None,
) -> Map:
    """Write the visual layers of the map at `path`, keeping its cloud and bare lines.

    `poses` are the IMU's in the map, for all recordings or for each; by default, their reference
    poses. With none, or if `use_poses` is false, they are estimated. `extend` adds to the map.
    If the map has a cloud or bare lines, missing poses come from localizing in those; the first
    recording then starts near `initial_pose`, if that is given.
    `scheduler` is the address of a Dask cluster; by default, this machine's threads do the work.
    With `poses_are_exact`, as a simulator's are, they are not adjusted, and GTSAM is not needed.
    `features` is "sift" or "xfeat"; by default "sift", or those of the map that is extended.
    """
    path, config = Path(path), config or Config()
    if poses is not None and not use_poses:
        raise InputError("--poses and --no-poses contradict each other")
    check_writable(path)
    if not poses_are_exact:
        require("gtsam", "mapping")
    if not extend:
        _warn_of_replacing(path)
    existing, checkpoints = VisualMap.read(Map(path)) if extend else None, Checkpoints(path)
    chosen = Features.of(Map(path), features) if extend else Features.named(features)
    given = poses if isinstance(poses, Sequence) else [poses] * len(recordings)
    known = [r.reference_poses() for r in recordings] if use_poses and poses is None else given
    found: list[ScanPoses] = []
    if any(each is None for each in known) and not extend and (scan := scan_at(path)):
        for k in [k for k, each in enumerate(known) if each is None]:
            start = None if k else initial_pose
            run = partial(localize_in_scan, recordings[k], scan, config, start, progress)
            inputs = file_states(recordings[k].path), _rig_of(recordings[k], config), config
            key = fingerprint(*inputs, scan.needs.map_id, start)
            found.append(ScanPoses.unpacked(checkpoints.stage("in_scan", key, run)))
            known = [*known[:k], found[-1].trajectory, *known[k + 1 :]]
    elif initial_pose is not None:
        raise InputError("--initial-pose is for a recording with no poses, in a map with a scan")
    with workers_at(scheduler) as workers:
        if any(each is not None for each in known):
            all_known = [poses_of(*pair) for pair in zip(recordings, known, strict=True)]
            built = _with_poses(
                recordings,
                all_known,
                config,
                chosen,
                checkpoints,
                progress,
                workers,
                not poses_are_exact,
            )
        else:
            built = _without_poses(
                recordings, existing, config, chosen, checkpoints, progress, workers
            )
    built = with_error_of(found, built)
    save_visual_map(
        path, chosen.recorded_in(built) if existing is None else existing.extended(built)
    )
    checkpoints.clear()
    return Map(path)
