"""Keeps what stays put in a cloud, and what a camera can use (Ding et al. 2018, section V)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.ndimage import minimum_filter
from scipy.spatial import cKDTree

from ..._base import NS_PER_S, Array, Progress, silent
from ...errors import InputError, MapError
from ...features import check_image_sizes, spread_corners
from ...formats import Recording
from ...geometry import Camera, Trajectory, invert, transform_points
from ...maps import CLOUD, Cloud, Map, check_writable, write_layers
from ...messages import Frame, Scan, StoredFrame
from ..visual import poses_of
from .cloud import prepare_cloud, thin

_MAX_IMAGE_AGE_NS = NS_PER_S // 4
_CORNERS, _CORNER_SPACING_PX, _CORNER_QUALITY = 500, 10, 0.002
_NEAR_CORNER_RAD = math.radians(0.45)
_MIN_RANGE = 2.0  # nearer returns are the robot itself
_BATCH_POINTS = 2_000_000
_GROUND_CELL, _GROUND_REACH_CELLS, _GROUND_THICKNESS = 1.0, 2, 0.2
_MIN_GROUND_UPRIGHTNESS = 0.9
_STATIC_SHARE = 0.7  # of the recordings that came near a point
_VISIT_RANGE = 40.0  # farther returns are too sparse to tell whether a thing is there
# Lengths in voxels.
_SAME_POINT = 1.2
_ERODE_REACH = 2.0
_EXPAND_REACH = 1.5
_GROUND_VOXEL = 3.5


class _Accumulator:
    """Thins as it goes, so that memory follows the place's size and not the recording's length."""

    def __init__(self, voxel_size: float) -> None:
        self._voxel_size, self._parts, self._waiting = voxel_size, [np.empty((0, 3))], 0

    def add(self, points: Array) -> None:
        self._parts.append(points)
        self._waiting += len(points)
        if self._waiting > _BATCH_POINTS:
            self._parts, self._waiting = [self.points()], 0

    def points(self) -> Array:
        points = np.concatenate(self._parts)
        return thin(points, self._voxel_size) if len(points) else points


@dataclass(frozen=True, eq=False)
class Session:
    """One recording's points in the map: all of them, those near corners, and the ground."""

    everything: Array
    salient: Array
    ground: Array
    stations: Array


def _with_nearest_frames(
    scans: Iterable[Scan], frames: Iterator[StoredFrame]
) -> Iterator[tuple[Scan, StoredFrame | None]]:
    frame, following = next(frames, None), next(frames, None)
    for scan in scans:
        while (
            frame
            and following
            and abs(following.stamp_ns - scan.stamp_ns) <= abs(frame.stamp_ns - scan.stamp_ns)
        ):
            frame, following = following, next(frames, None)
        yield (
            scan,
            frame if frame and abs(frame.stamp_ns - scan.stamp_ns) <= _MAX_IMAGE_AGE_NS else None,
        )


def _near_corners(points: Array, image: Array, camera: Camera, T_map_camera: Array) -> Array:
    corners = spread_corners(
        cv2.pyrDown(cv2.equalizeHist(image)),
        np.empty((0, 2)),
        _CORNERS,
        _CORNER_SPACING_PX,
        _CORNER_QUALITY,
    )
    local = transform_points(invert(T_map_camera), points)
    seen = np.flatnonzero(camera.sees(local))
    if len(corners) == 0:
        return points[:0]
    distances = cKDTree(camera.to_bearings(corners)).query(
        local[seen] / np.linalg.norm(local[seen], axis=1, keepdims=True),
        distance_upper_bound=_NEAR_CORNER_RAD,
    )[0]
    return points[seen[distances < _NEAR_CORNER_RAD]]


def _is_lowest(points: Array) -> Array:
    """The height filter: no point nearby is much lower."""
    x, y = ((points[:, :2] - points[:, :2].min(axis=0)) / _GROUND_CELL).astype(int).T
    floors = np.full((x.max() + 1, y.max() + 1), np.inf)
    np.minimum.at(floors, (x, y), points[:, 2])
    return (
        points[:, 2] < minimum_filter(floors, 2 * _GROUND_REACH_CELLS + 1)[x, y] + _GROUND_THICKNESS
    )


def read_session(
    recording: Recording,
    poses: Trajectory,
    T_lidar_imu: Array,
    voxel_size: float,
    progress: Progress,
) -> Session:
    rig, stations = recording.calibration().mono(), []
    everything, salient, ground = (_Accumulator(voxel_size) for _ in range(3))
    for scan, frame in progress(
        _with_nearest_frames(recording.scans(), recording.frames()), "Reading scans"
    ):
        stamps = np.array(
            [
                scan.stamp_ns,
                frame.stamp_ns + round(rig.time_offset_s * NS_PER_S) if frame else scan.stamp_ns,
            ]
        )
        ranges = np.linalg.norm(scan.points, axis=1)
        kept = scan.points[(ranges > _MIN_RANGE) & (ranges < _VISIT_RANGE)]
        if not poses.covers(stamps).all() or len(kept) == 0:
            continue
        at_scan, at_image = poses.at(stamps)
        points = transform_points(at_scan @ invert(T_lidar_imu), kept)
        is_ground = _is_lowest(points) & (points[:, 2] < at_scan[2, 3])
        everything.add(points)
        ground.add(points[is_ground])
        stations.append(at_scan[:3, 3])
        if frame is not None:
            image, camera = frame.load_image(), rig.lead
            check_image_sizes(Frame(frame.stamp_ns, image), rig)
            salient.add(
                _near_corners(points[~is_ground], image, camera, at_image @ camera.T_imu_camera)
            )
    if not stations:
        raise InputError(
            f"{recording.path}: no scan has a pose at its time; check the poses' stamps"
        )
    return Session(everything.points(), salient.points(), ground.points(), np.array(stations))


def _has_neighbour(points: Array, others: Array, reach: float) -> Array:
    if len(points) == 0 or len(others) == 0:
        return np.zeros(len(points), bool)
    return cKDTree(others).query(points, distance_upper_bound=reach, workers=-1)[0] < reach


def static_part(points: Array, sessions: Sequence[Session], voxel_size: float) -> Array:
    """Which points most recordings saw, after erosion and expansion.

    A point is looked for in each recording's whole cloud: whether a corner fell on it is luck.
    """
    seen = np.array(
        [_has_neighbour(points, s.everything, _SAME_POINT * voxel_size) for s in sessions]
    )
    visited = seen | [_has_neighbour(points, s.stations, _VISIT_RANGE) for s in sessions]
    shares = seen.sum(axis=0) / np.maximum(visited.sum(axis=0), 1)
    is_static = shares >= _STATIC_SHARE
    # Cars in one bay overlap, and their overlap looks static; a wall behind a car looks dynamic.
    is_static &= (shares == 1) | ~_has_neighbour(
        points, points[shares < _STATIC_SHARE / 2 + 0.1], _ERODE_REACH * voxel_size
    )
    return is_static | (
        (shares > 0.5) & _has_neighbour(points, points[shares == 1], _EXPAND_REACH * voxel_size)
    )


def filtered_cloud(sessions: Sequence[Session], voxel_size: float, progress: Progress) -> Cloud:
    """The kept points take their normals from the whole cloud, whose surfaces have no holes."""
    whole, _ = prepare_cloud(np.concatenate([s.everything for s in sessions]), voxel_size, progress)
    tree = cKDTree(whole.positions)
    salient, ground = (
        np.concatenate([getattr(s, part) for s in sessions]) for part in ("salient", "ground")
    )
    if len(salient) == 0:
        raise MapError(
            "no laser point falls near an image corner; check --lidar and the calibration"
        )
    rows = np.unique(tree.query(salient)[1])
    # Erosion needs a point's whole surroundings, also where no corner fell.
    around = np.flatnonzero(
        _has_neighbour(whole.positions, whole.positions[rows], _ERODE_REACH * voxel_size)
    )
    rows = np.intersect1d(rows, around[static_part(whole.positions[around], sessions, voxel_size)])
    if len(ground):
        floor = tree.query(thin(ground, _GROUND_VOXEL * voxel_size))[1]
        rows = np.union1d(rows, floor[np.abs(whole.normals[floor, 2]) > _MIN_GROUND_UPRIGHTNESS])
    return Cloud(whole.positions[rows], whole.normals[rows], whole.roughness[rows], voxel_size)


def filter_cloud(
    path: str | Path,
    recordings: Sequence[Recording],
    T_lidar_imu: Array,
    poses: Trajectory | None = None,
    voxel_size: float = 0.2,
    progress: Progress = silent,
) -> Map:
    """Write the cloud layer from recordings with scans, images and poses in one frame."""
    check_writable(Path(path))
    sessions = [
        read_session(r, poses_of(r, poses), T_lidar_imu, voxel_size, progress) for r in recordings
    ]
    write_layers(Path(path), {CLOUD: filtered_cloud(sessions, voxel_size, progress).layer()})
    return Map(path)
