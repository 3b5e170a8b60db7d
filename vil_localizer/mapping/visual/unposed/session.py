"""Runs the odometry over a recording, refining its calibration, and describes its keyframes."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from ...._base import NS_PER_S, Array, Progress
from ....config import Config
from ....errors import InputError
from ....features import Describer, describe
from ....formats import Recording
from ....geometry import ImuNoise, Rig, Trajectory
from ....messages import Frame, Odometry, Tracks
from ...passes import TrackedRecording
from ...shutter import felt_turning
from ...workers import Workers
from ..checkpoints import Arrays
from ..views import (
    Keyframe,
    described_keyframes,
    has_moved,
    pack_keyframes,
    unpack_keyframes,
    with_global_shutter,
)
from .origin import origins_from

_SPACING = 1.6  # times that of posed keyframes; each one also costs states in the adjustment
_MAX_KEYFRAME_GAP_NS = 1_000_000_000
_MIN_KEYFRAMES = 5


@dataclass(frozen=True, eq=False)
class Session:
    """One unbroken run of the odometry, in its own frame."""

    name: str
    imu_noise: ImuNoise
    keyframes: list[Keyframe]
    states: Array  # of each keyframe: velocity in the IMU's frame, both biases, clock offset
    imu_stamps_ns: Array
    imu: Array  # gyroscope, then accelerometer
    odometry: Trajectory
    T_imu_origin: Array  # the base's start as the first keyframe has it; NaN if no base is known

    @property
    def poses(self) -> Array:
        return np.array([keyframe.T_map_imu for keyframe in self.keyframes])


def _chosen(frames: list[tuple[int, int, Odometry]]) -> dict[int, tuple[int, Odometry]]:
    """The keyframes among a pass's frames, by stamp."""
    chosen, last_pose, last_ns, last_run = {}, np.eye(4), 0, -1
    for stamp_ns, run, odometry in frames:
        T, is_due = odometry.T_odom_imu, stamp_ns - last_ns >= _MAX_KEYFRAME_GAP_NS
        if run != last_run or is_due or has_moved(last_pose, T, _SPACING):
            last_pose, last_ns, last_run = T, stamp_ns, run
            chosen[stamp_ns] = run, odometry
    return chosen


def _images_at(
    recording: Recording, chosen: dict[int, tuple[int, Odometry]], progress: Progress
) -> Iterator[tuple[Frame, Array]]:
    waiting = dict(chosen)
    for stored in progress(recording.frames(), "Describing images", recording.frame_count):
        if (entry := waiting.pop(stored.stamp_ns, None)) is not None:
            yield stored.load(), entry[1].T_odom_imu


def run_odometry(
    recording: Recording,
    rig: Rig,
    config: Config,
    keypoint_count: int,
    progress: Progress,
    workers: Workers,
    describer: Describer = describe,
) -> Arrays:
    """All of the result is in terms of the refined calibration, which is part of it."""
    if not recording.has_imu:
        raise InputError(f"{recording.path}: has no IMU data, which mapping without poses needs")
    tracked = TrackedRecording.of(recording, rig, config, progress)
    best, rig = tracked.calibrated(rig, config, progress)
    # A repeated image is of an earlier pose.
    repeats = {e.stamp_ns for e in tracked.events if isinstance(e, Tracks) and e.is_repeat}
    frames = [frame for frame in best.frames if frame[0] not in repeats]
    if len(chosen := _chosen(frames)) < _MIN_KEYFRAMES:
        remedy = best.fuser.problem or "record a longer path, and check the calibration"
        raise InputError(f"{recording.path}: the odometry hardly ran; {remedy}")
    imu_stamps_ns, imu = tracked.imu_table(rig)
    images, keyframes, states = _images_at(recording, chosen, progress), [], []
    for keyframe in described_keyframes(images, rig, describer, keypoint_count, workers, config):
        run, odometry = chosen[keyframe.stamp_ns]
        middle_ns = keyframe.stamp_ns + round(rig.time_offset_s * NS_PER_S)
        turning = felt_turning(imu_stamps_ns, imu[:, :3], middle_ns)
        keyframes.append(with_global_shutter(keyframe, rig, turning))
        states.append([*odometry.twist[:3], *odometry.biases, odometry.time_offset_s, run])
    return pack_keyframes(keyframes) | {
        "states": np.array(states),
        "imu_stamps_ns": imu_stamps_ns,
        "imu": imu,
        "frame_stamps_ns": np.array([stamp_ns for stamp_ns, _, _ in frames]),
        "frame_poses": np.array([odometry.T_odom_imu for _, _, odometry in frames]),
        "origins": origins_from(
            tracked,
            [keyframe.stamp_ns for keyframe in keyframes],
            rig.time_offset_s,
            recording.base_height(),
        ),
        "imu_noise": np.array(astuple(rig.imu_noise)),
    }


def sessions_in(arrays: Arrays, name: str, rig: Rig) -> list[Session]:
    """A restart of the filter breaks the odometry, and so begins another session."""
    keyframes = unpack_keyframes(arrays, rig)
    runs = arrays["states"][:, -1]
    stamps = arrays["frame_stamps_ns"]
    sessions: list[Session] = []
    for run in np.unique(runs):
        rows = np.flatnonzero(runs == run)
        if len(rows) < _MIN_KEYFRAMES:
            continue
        end_ns = keyframes[rows[-1]].stamp_ns if run < runs.max() else stamps.max()
        during = (stamps >= keyframes[rows[0]].stamp_ns) & (stamps <= end_ns)
        sessions.append(
            Session(
                name if runs.max() == 0 else f"{name}, part {len(sessions) + 1}",
                ImuNoise(*arrays["imu_noise"].tolist()),
                [keyframes[row] for row in rows],
                arrays["states"][rows, :-1],
                arrays["imu_stamps_ns"],
                arrays["imu"],
                Trajectory(stamps[during], arrays["frame_poses"][during]),
                arrays["origins"][rows[0]],
            )
        )
    return sessions
