"""Localizes a later recording in a map. Its reference poses, if it has any, are not read."""

from collections.abc import Iterator

import numpy as np

from ..._frame_loader import FrameLoader
from ..._progress import Progress
from ..._types import NS_PER_S, Array
from ...config import Config
from ...formats import Recording
from ...geometry import Rig, invert
from ...locating import Locator
from ...maps import Map
from ...messages import Evidence, Frame
from ...pipeline import Pipeline
from ..visual import has_moved

_MAX_SIGMA = 0.1  # of a filter that coasts; beyond it, new landmarks would bend the map

# For each image's stamp, the IMU's pose in the map and its covariance.
Placed = dict[int, tuple[Array, Array]]


def _by_filter(
    map_: Map, recording: Recording, rig: Rig, config: Config, progress: Progress
) -> Placed:
    estimates, placed = Pipeline(rig, map_, config).run(recording.events()), {}
    for estimate in progress(estimates, "Localizing", recording.frame_count):
        T, covariance = estimate.T_map_imu, estimate.covariance
        if T is not None and covariance is not None:
            is_confirmed = estimate.prediction is not None and estimate.prediction.is_confirmed
            if is_confirmed or covariance.diagonal()[:3].max() < _MAX_SIGMA**2:
                placed[estimate.stamp_ns] = T, covariance
    return placed


def _one_by_one(
    map_: Map, recording: Recording, rig: Rig, config: Config, progress: Progress
) -> Placed:
    camera, loader, placed = rig.cameras[0], FrameLoader(), {}
    locator, due_ns = Locator(map_, camera, config), -np.inf
    for stored in progress(recording.frames(), "Localizing", recording.frame_count):
        if stored.stamp_ns < due_ns or not (frame := loader.load(stored)):
            continue
        due_ns = stored.stamp_ns + config.keyframe_interval_s * NS_PER_S
        answer = locator.locate(frame.image).answer
        if answer.evidence is Evidence.STRONG:  # a wrong pose would stay in the map
            T_map_imu = answer.T_map_camera @ invert(camera.T_imu_camera)
            placed[stored.stamp_ns] = T_map_imu, answer.covariance
    return placed


def place_visit(
    map_: Map, recording: Recording, rig: Rig, config: Config, progress: Progress
) -> Placed:
    place = _by_filter if recording.has_imu else _one_by_one
    return place(map_, recording, rig, config, progress)


def keyframes_of(
    recording: Recording, placed: Placed, progress: Progress
) -> Iterator[tuple[Frame, Array]]:
    last_pose, loader = None, FrameLoader()
    for stored in progress(recording.frames(), "Describing images", recording.frame_count):
        if stored.stamp_ns not in placed:
            continue
        pose = placed[stored.stamp_ns][0]
        if (last_pose is None or has_moved(last_pose, pose)) and (frame := loader.load(stored)):
            last_pose = pose
            yield frame, pose
