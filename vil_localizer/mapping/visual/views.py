"""Chooses a recording's keyframes and describes their images."""

import functools
import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base import NS_PER_S, Array, Progress
from ...config import Config
from ...errors import InputError
from ...features import (
    Attitude,
    Describer,
    FrameLoader,
    Screen,
    SegmentExtractor,
    allowed_by,
    check_image_sizes,
    learners_for,
)
from ...formats import Recording
from ...geometry import Camera, Rig, Trajectory, to_rays
from ...messages import Frame, Keypoints, Segments
from ..shutter import at_middle_row
from ..workers import Workers

_KEYPOINT_COLUMNS = ("pixels", "scales", "angles", "descriptors", "track_ids")
_FRAMES_A_TASK = 6
_FRAMES_AHEAD = 8  # what is fixed to the camera shows within these
_MIN_STEP = 0.15
_MIN_TURN = math.radians(8)
KEYPOINT_SURPLUS = 2  # a map needs more keypoints than a query, to contain the query's


@dataclass(frozen=True, eq=False)
class View:
    """One camera's image at a keyframe."""

    camera: Camera
    keypoints: Keypoints
    bearings: Array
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
        raise InputError(
            f"{recording.path}: has no reference poses; give them with --poses, or use --no-poses"
        )
    return poses


def has_moved(T_before: Array, T_now: Array, spacing: float = 1.0) -> bool:
    turn_cosine = float(np.vdot(T_before[:3, :3], T_now[:3, :3]) - 1) / 2
    return math.dist(T_before[:3, 3], T_now[:3, 3]) > spacing * _MIN_STEP or turn_cosine < math.cos(
        spacing * _MIN_TURN
    )


def describe_views(
    frame: Frame,
    T_map_imu: Array,
    rig: Rig,
    describer: Describer,
    count: int,
    screens: Sequence[Screen] = (Screen(), Screen()),
) -> tuple[View, ...]:
    check_image_sizes(frame, rig)
    views = []
    images = frame.image, frame.right_image
    for camera, raw, screen in zip(rig.cameras, images, screens, strict=False):
        if raw is not None:
            image = screen.for_describing(raw)
            attitude = Attitude(camera, -(T_map_imu @ camera.T_imu_camera)[2, :3])
            keypoints = allowed_by(screen, describer(Frame(frame.stamp_ns, image), count, attitude))
            if len(keypoints.guesses):  # a map needs the image one way only
                keypoints = keypoints.where(keypoints.guesses == 0)
            segments = _segment_extractor(camera).extract(image, True, screen.mask)
            views.append(View(camera, keypoints, camera.to_bearings(keypoints.pixels), segments))
    return tuple(views)


def _posed_frames(
    recording: Recording, rig: Rig, poses: Trajectory, progress: Progress
) -> Iterator[tuple[Frame, Array]]:
    last_pose, loader = None, FrameLoader()
    for stored in progress(recording.frames(), "Describing images", recording.frame_count):
        stamp = np.array([stored.stamp_ns + round(rig.time_offset_s * 1e9)])
        if not poses.covers(stamp)[0]:
            continue
        pose = poses.at(stamp)[0]
        if (last_pose is None or has_moved(last_pose, pose)) and (frame := loader.load(stored)):
            last_pose = pose
            yield frame, pose


def _screened(
    frames: Iterator[tuple[Frame, Array]], rig: Rig, config: Config
) -> Iterator[tuple[Frame, Array, list[Screen]]]:
    """Each frame with what to leave out of its images. The first ones wait to learn that."""
    learners, last_pose = learners_for(rig, config), None
    waiting: deque[tuple[Frame, Array]] = deque()
    for index, (frame, pose) in enumerate(frames):
        check_image_sizes(frame, rig)
        is_elsewhere = last_pose is None or has_moved(last_pose, pose)
        for learner, image in zip(learners, (frame.image, frame.right_image), strict=False):
            if image is not None and is_elsewhere:
                learner.observe_keyframe(image, pose)
        last_pose = pose if is_elsewhere else last_pose
        waiting.append((frame, pose))
        while waiting and index >= _FRAMES_AHEAD:
            yield *waiting.popleft(), [learner.screen for learner in learners]
    yield from ((*each, [learner.screen for learner in learners]) for each in waiting)


def _described(
    rig: Rig, describer: Describer, count: int, frames: list[tuple[Frame, Array, list[Screen]]]
) -> list[Keyframe]:
    return [
        Keyframe(frame.stamp_ns, pose, describe_views(frame, pose, rig, describer, count, screens))
        for frame, pose, screens in frames
    ]


def posed_keyframes(
    recording: Recording,
    rig: Rig,
    poses: Trajectory,
    describer: Describer,
    count: int,
    progress: Progress,
    workers: Workers,
    config: Config,
) -> Iterator[Keyframe]:
    return described_keyframes(
        _posed_frames(recording, rig, poses, progress), rig, describer, count, workers, config
    )


def described_keyframes(
    frames: Iterator[tuple[Frame, Array]],
    rig: Rig,
    describer: Describer,
    count: int,
    workers: Workers,
    config: Config,
) -> Iterator[Keyframe]:
    screened = _screened(frames, rig, config)
    tasks = iter(lambda: list(itertools.islice(screened, _FRAMES_A_TASK)), [])
    return itertools.chain.from_iterable(
        workers.map(functools.partial(_described, rig, describer, count), tasks)
    )


def with_global_shutter(keyframe: Keyframe, rig: Rig, motion: Trajectory) -> Keyframe:
    """`motion` has the IMU's attitudes, on its own clock."""
    if not rig.readout_s:
        return keyframe
    timing = keyframe.stamp_ns + round(rig.time_offset_s * NS_PER_S), rig.readout_s, motion

    def straightened(view: View) -> View:
        camera, ends = view.camera, view.segments.ends
        bearings = at_middle_row(view.bearings, camera, *timing)
        rays = at_middle_row(to_rays(ends.reshape(-1, 2)), camera, *timing)
        ends = (rays[:, :2] / rays[:, 2:]).reshape(ends.shape)
        keypoints = replace(view.keypoints, pixels=camera.project(bearings))
        return View(camera, keypoints, bearings, replace(view.segments, ends=ends))

    return replace(keyframe, views=tuple(map(straightened, keyframe.views)))


def pack_keyframes(keyframes: Sequence[Keyframe]) -> dict[str, Array]:
    views = [view for keyframe in keyframes for view in keyframe.views]
    cameras = [view.camera for view in max((each.views for each in keyframes), key=len)]
    return {
        "stamps_ns": np.array([keyframe.stamp_ns for keyframe in keyframes]),
        "poses": np.array([keyframe.T_map_imu for keyframe in keyframes]),
        "intrinsics": np.array([camera.intrinsics for camera in cameras]),
        "mounts": np.array([camera.T_imu_camera for camera in cameras]),
        "view_counts": np.array([len(keyframe.views) for keyframe in keyframes]),
        "sizes": np.array([(len(view.bearings), len(view.segments.ends)) for view in views]),
        **{
            key: np.concatenate([getattr(view.keypoints, key) for view in views])
            for key in _KEYPOINT_COLUMNS
        },
        "ends": np.concatenate([view.segments.ends for view in views]),
        "looks": np.concatenate([view.segments.descriptors for view in views]),
    }


def unpack_keyframes(arrays: dict[str, Array], rig: Rig) -> list[Keyframe]:
    """Their cameras are the rig's, with the lenses and mounts that were packed."""
    cameras = [
        replace(camera.with_intrinsics(intrinsics), T_imu_camera=T)
        for camera, intrinsics, T in zip(
            rig.cameras, arrays["intrinsics"], arrays["mounts"], strict=False
        )
    ]
    point_cuts, line_cuts = arrays["sizes"].cumsum(axis=0)[:-1].T
    points = zip(*(np.split(arrays[key], point_cuts) for key in _KEYPOINT_COLUMNS), strict=True)
    lines = zip(*(np.split(arrays[key], line_cuts) for key in ("ends", "looks")), strict=True)
    keyframes = []
    for stamp_ns, pose, count in zip(
        arrays["stamps_ns"].tolist(), arrays["poses"], arrays["view_counts"], strict=True
    ):
        views = []
        for camera in cameras[:count]:
            keypoints = Keypoints(stamp_ns, *next(points))
            views.append(
                View(
                    camera,
                    keypoints,
                    camera.to_bearings(keypoints.pixels),
                    Segments(*next(lines)),
                )
            )
        keyframes.append(Keyframe(stamp_ns, pose, tuple(views)))
    return keyframes
