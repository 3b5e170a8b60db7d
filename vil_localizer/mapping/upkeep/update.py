"""Adds how a place looks now to its map, and retires what is no longer there."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array, Progress, silent
from ...config import Config
from ...errors import InputError, MapError
from ...formats import Recording
from ...maps import (
    SPARE_FACTOR,
    Landmarks,
    Map,
    PointMap,
    VisualMap,
    concatenate_landmarks,
    write_layers,
)
from ..models import Features
from ..visual import Keyframe, KeyframeSet, View, has_moved, view_places
from .census import Census, Sighted
from .ledger import after_visit, survivors, with_sightings
from .visit import keyframes_of, place_visit

# A view that finds fewer, in times `min_inliers`, may be dark or blocked: it proves no absence.
_WITNESS_FACTOR = 2


@dataclass(frozen=True)
class Update:
    """What a visit did to the map's landmarks."""

    keyframes: int  # of the visit, that were placed
    in_view: int
    seen: int
    added: int
    retired: int


def _filed(points: PointMap, visit: KeyframeSet, poses: Array) -> tuple[PointMap, Array]:
    """Each new keyframe is added if it is a new viewpoint and there is room; else its nearest."""
    old, mount = points.keyframe_poses, visit.views[0].camera.T_imu_camera
    numbers = cKDTree(view_places(old @ mount)).query(view_places(poses @ mount))[1]
    is_new = [has_moved(old[k], pose, 3.0) for k, pose in zip(numbers, poses, strict=True)]
    added = np.flatnonzero(is_new)[: max(points.limits["keyframes"] - len(old), 0)]
    numbers[added] = len(old) + np.arange(len(added))
    stamps_ns = np.append(points.keyframe_stamps_ns, visit.stamps_ns[added])
    return replace(
        points, keyframe_stamps_ns=stamps_ns, keyframe_poses=np.concatenate([old, poses[added]])
    ), numbers


def _unexplained(view: View, sighted: Sighted) -> View:
    rows = np.setdiff1d(np.arange(len(view.bearings)), sighted.keypoints)
    return replace(view, keypoints=view.keypoints.where(rows), bearings=view.bearings[rows])


def _new_landmarks(
    keyframes: list[Keyframe], sighted: list[Sighted], covariances: Array, progress: Progress
) -> Landmarks | None:
    """From the keypoints that the map lacks. They are no surer than the poses that saw them."""
    of_view = iter(sighted)
    rest = [
        replace(each, views=tuple(_unexplained(view, next(of_view)) for view in each.views))
        for each in keyframes
    ]
    poses = np.array([each.T_map_imu for each in keyframes])
    marks = KeyframeSet(rest).landmarks_at(poses, progress)
    if marks is None:
        return None
    seers = marks.sighting_keyframes[np.unique(marks.sighting_landmarks, return_index=True)[1]]
    by_pose = np.tile(np.eye(3, 6), (len(marks), 1, 1))
    by_pose[:, :, 3:] = np.cross((marks.positions - poses[seers, :3, 3])[:, None], np.eye(3))
    inherited = by_pose @ covariances[seers] @ by_pose.transpose(0, 2, 1)
    return replace(marks, covariances=(marks.covariances + inherited).astype(np.float32))


def update_map(
    path: str | Path,
    recording: Recording,
    config: Config | None = None,
    progress: Progress = silent,
    *,
    retire_after: int = 4,
) -> Update:
    """No landmark moves. One is retired once `retire_after` visits in a row have missed it."""
    if retire_after < 1:
        raise InputError("a landmark can be retired after one visit at the soonest")
    map_, config = Map(path), config or Config()
    points, describer = VisualMap.read(map_).points, Features.of(map_).describer
    located = place_visit(map_, recording, config, progress)
    if not located.placed:
        raise MapError(
            f"{recording.path}: no image could be placed in {path}, which is unchanged; check the "
            f"calibration, and that the recording passes a mapped place"
        )
    keyframes = keyframes_of(recording, located, describer, config, progress)
    visit, poses = KeyframeSet(keyframes), np.array([each.T_map_imu for each in keyframes])

    census, enough = Census(points, config.max_error_px), _WITNESS_FACTOR * config.min_inliers
    sighted = list(map(census.sighted, visit.views, visit.view_poses(poses)))
    sighted = [
        x if len(x.landmarks) >= enough else x._replace(expected=x.landmarks) for x in sighted
    ]
    limits = points.limits or {name: SPARE_FACTOR * size for name, size in points.sizes.items()}
    points, numbers = _filed(replace(points, limits=limits), visit, poses)
    old = after_visit(points.landmarks, sighted, numbers[visit.keyframe_of_view])
    in_view, seen = (old.visits != points.landmarks.with_visits().visits).T[:2]

    covariances = np.array([located.placed[each.stamp_ns][1] for each in keyframes])
    marks = old
    if new := _new_landmarks(keyframes, sighted, covariances, progress):
        new = with_sightings(new, new.sighting_landmarks, numbers[new.sighting_keyframes])
        marks = concatenate_landmarks([old, new])
    contested = np.append(in_view, np.ones(len(marks) - len(old), bool))
    kept = survivors(marks, contested, limits, retire_after)

    if Map(path).needs.map_id != map_.needs.map_id:
        raise MapError(f"{path}: another command changed it meanwhile; run the update again")
    tile_size = map_.attributes("points")["tile_size"]
    write_layers(map_.path, replace(points, landmarks=marks.select(kept)).layers(tile_size))
    added = int((kept >= len(old)).sum())
    retired = len(old) + added - len(kept)
    return Update(len(keyframes), int(in_view.sum()), int(seen.sum()), added, retired)
