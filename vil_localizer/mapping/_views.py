"""Chooses a recording's keyframes and describes their images."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._progress import Progress
from .._types import Array
from ..errors import InputError
from ..features._describer import Describer
from ..features._extractor import check_image_sizes
from ..features._segments import SegmentExtractor
from ..formats import Recording
from ..geometry import Camera, Rig, Trajectory
from ..messages import Frame, Keypoints, Segments

_MIN_STEP = 0.15
_MIN_TURN_COSINE = math.cos(math.radians(8))


@dataclass(frozen=True, eq=False)
class View:
    """One camera's image at a keyframe."""

    camera: Camera
    keypoints: Keypoints
    normalized: Array
    segments: Segments


@dataclass(frozen=True, eq=False)
class Keyframe:
    stamp_ns: int
    T_map_imu: Array
    views: tuple[View, ...]


@functools.lru_cache(4)
def _segment_extractor(camera: Camera) -> SegmentExtractor:
    return SegmentExtractor(camera)


def poses_of(recording: Recording, given: Trajectory | None) -> Trajectory:
    poses = given if given is not None else recording.reference_poses()
    if poses is None:
        raise InputError(f"{recording.path}: has no reference poses; give them with --poses")
    return poses


def _has_moved(T_before: Array, T_now: Array) -> bool:
    turn_cosine = float(np.vdot(T_before[:3, :3], T_now[:3, :3]) - 1) / 2
    return math.dist(T_before[:3, 3], T_now[:3, 3]) > _MIN_STEP or turn_cosine < _MIN_TURN_COSINE


def describe_views(frame: Frame, rig: Rig, describer: Describer, count: int) -> tuple[View, ...]:
    check_image_sizes(frame, rig)
    views = []
    for camera, image in zip(rig.cameras, (frame.image, frame.right_image), strict=False):
        if image is not None:
            keypoints = describer(Frame(frame.stamp_ns, image), count)
            segments = _segment_extractor(camera).extract(image, with_descriptors=True)
            views.append(View(camera, keypoints, camera.to_normalized(keypoints.pixels), segments))
    return tuple(views)


def posed_keyframes(
    recording: Recording,
    rig: Rig,
    poses: Trajectory,
    describer: Describer,
    count: int,
    progress: Progress,
) -> Iterator[Keyframe]:
    last_pose = None
    for stored in progress(recording.frames(), "Describing images", recording.frame_count):
        stamp = np.array([stored.stamp_ns + round(rig.time_offset_s * 1e9)])
        if not poses.covers(stamp)[0]:
            continue
        pose = poses.at(stamp)[0]
        if last_pose is None or _has_moved(last_pose, pose):
            last_pose = pose
            yield Keyframe(
                stored.stamp_ns, pose, describe_views(stored.load(), rig, describer, count)
            )
