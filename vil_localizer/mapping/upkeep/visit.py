"""Localizes a later recording in a map. Its reference poses, if it has any, are not read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import NS_PER_S, Array, Progress
from ...config import Config
from ...features import Describer, FrameLoader
from ...formats import Recording
from ...geometry import Rig, invert
from ...locating import Locator
from ...maps import Map
from ...messages import Estimate, Evidence, Frame, ImuSample
from ...pipeline import Pipeline
from ..passes import TrackedRecording, watched
from ..shutter import felt_turning
from ..visual import (
    KEYPOINT_SURPLUS,
    Keyframe,
    described_keyframes,
    has_moved,
    with_global_shutter,
)
from ..workers import Workers

_MAX_SIGMA = 0.1  # of a filter that coasts; beyond it, new landmarks would bend the map


class Visit(NamedTuple):
    placed: dict[int, tuple[Array, Array]]  # by an image's stamp: T_map_imu and its covariance
    rig: Rig  # that these poses go with


def _by_filter(
    map_: Map, recording: Recording, rig: Rig, config: Config, progress: Progress
) -> tuple[Visit, Rig | None]:
    """Also the corrected calibration, if the stated one proved wrong."""
    pipeline, visit = Pipeline(rig, map_, config), Visit({}, rig)

    def noted(estimate: Estimate) -> Estimate:
        T, covariance = estimate.T_map_imu, estimate.covariance
        if T is not None and covariance is not None:
            is_confirmed = estimate.prediction is not None and estimate.prediction.is_confirmed
            if is_confirmed or covariance.diagonal()[:3].max() < _MAX_SIGMA**2:
                visit.placed[estimate.stamp_ns] = T, covariance
        return estimate

    pipeline.fuser.set_base(recording.base_mount())
    estimates = progress(pipeline.run(recording.all_events()), "Localizing", recording.frame_count)
    return visit, watched(pipeline.fuser, map(noted, estimates)).corrected_rig


def _one_by_one(
    map_: Map, recording: Recording, rig: Rig, config: Config, progress: Progress
) -> Visit:
    camera, loader, placed = rig.lead, FrameLoader(), {}
    locator, due_ns = Locator(map_, camera, config), -np.inf
    for stored in progress(recording.frames(), "Localizing", recording.frame_count):
        if stored.stamp_ns < due_ns or not (frame := loader.load(stored)):
            continue
        due_ns = stored.stamp_ns + config.keyframe_interval_s * NS_PER_S
        found = locator.locate(frame.image)
        # A wrong pose would stay in the map.
        if found.covariance is not None and found.answer.evidence is Evidence.STRONG:
            T_map_imu = found.answer.T_map_camera @ invert(camera.T_imu_camera)
            placed[stored.stamp_ns] = T_map_imu, found.covariance
    return Visit(placed, rig)


def place_visit(map_: Map, recording: Recording, config: Config, progress: Progress) -> Visit:
    rig = recording.calibration().in_use(config.use_stereo)
    if not recording.has_imu:
        return _one_by_one(map_, recording, rig, config, progress)
    visit, corrected = _by_filter(map_, recording, rig, config, progress)
    # With a wrong calibration, landmarks would seem to be gone, and new ones would be misplaced.
    return _by_filter(map_, recording, corrected, config, progress)[0] if corrected else visit


def _spaced_frames(
    recording: Recording, visit: Visit, progress: Progress
) -> Iterator[tuple[Frame, Array]]:
    last_pose, loader = None, FrameLoader()
    for stored in progress(recording.frames(), "Describing images", recording.frame_count):
        if stored.stamp_ns not in visit.placed:
            continue
        pose = visit.placed[stored.stamp_ns][0]
        if (last_pose is None or has_moved(last_pose, pose)) and (frame := loader.load(stored)):
            last_pose = pose
            yield frame, pose


def keyframes_of(
    recording: Recording, visit: Visit, describer: Describer, config: Config, progress: Progress
) -> list[Keyframe]:
    frames, rig = _spaced_frames(recording, visit, progress), visit.rig
    count = KEYPOINT_SURPLUS * config.max_keypoints
    keyframes = list(described_keyframes(frames, rig, describer, count, Workers(), config))
    if not (rig.readout_s and recording.has_imu):
        return keyframes
    samples = [event for event in recording.events() if isinstance(event, ImuSample)]
    stamps_ns, imu = TrackedRecording([*samples], None).imu_table(rig)
    offset_ns = round(rig.time_offset_s * NS_PER_S)
    turnings = (felt_turning(stamps_ns, imu[:, :3], x.stamp_ns + offset_ns) for x in keyframes)
    return [
        with_global_shutter(x, rig, turns) for x, turns in zip(keyframes, turnings, strict=True)
    ]
