"""Runs the odometry over a recording, and describes keyframes along the way."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._frame_loader import FrameLoader
from ...._progress import Progress
from ...._types import Array
from ....config import Config
from ....errors import InputError
from ....features import describe
from ....formats import Recording
from ....geometry import Rig, Trajectory
from ....messages import Estimate, Frame, ImuSample
from ....pipeline import Pipeline
from ...workers import Workers
from ..checkpoints import Arrays
from ..views import Keyframe, described_keyframes, has_moved, pack_keyframes, unpack_keyframes

_SPACING = 1.6  # times that of posed keyframes; each one also costs states in the adjustment
_MAX_KEYFRAME_GAP_NS = 1_000_000_000
_WAITING_FRAMES = 40
_MIN_KEYFRAMES = 5


@dataclass(frozen=True, eq=False)
class Session:
    """One unbroken run of the odometry, in its own frame."""

    name: str
    rig: Rig
    keyframes: list[Keyframe]
    states: Array  # of each keyframe: velocity in the IMU's frame, both biases, clock offset
    imu_stamps_ns: Array
    imu: Array  # gyroscope, then accelerometer
    odometry: Trajectory

    @property
    def poses(self) -> Array:
        return np.array([keyframe.T_map_imu for keyframe in self.keyframes])


def _estimates_with_frames(
    recording: Recording, pipeline: Pipeline, imu: list[ImuSample]
) -> Iterator[tuple[Estimate, Frame]]:
    waiting: OrderedDict[int, Frame] = OrderedDict()
    loader = FrameLoader()
    for event in recording.events():
        if isinstance(event, ImuSample):
            imu.append(event)
            estimates = pipeline.on_imu(event)
        elif frame := loader.load(event):
            estimates = pipeline.on_frame(frame)
            if not pipeline.features.was_repeat:  # its image is of an earlier pose
                waiting[event.stamp_ns] = frame
        else:
            continue
        yield from ((e, waiting.pop(e.stamp_ns)) for e in estimates if e.stamp_ns in waiting)
        if len(waiting) > _WAITING_FRAMES:
            waiting.popitem(last=False)


def run_odometry(
    recording: Recording,
    rig: Rig,
    config: Config,
    keypoint_count: int,
    progress: Progress,
    workers: Workers,
) -> Arrays:
    if not recording.has_imu:
        raise InputError(f"{recording.path}: has no IMU data, which mapping without poses needs")
    pipeline, states, frames = Pipeline(rig, None, config), [], []
    imu: list[ImuSample] = []

    def chosen_frames() -> Iterator[tuple[Frame, Array]]:
        last_pose, last_ns, last_run = np.eye(4), 0, -1
        for estimate, frame in progress(
            _estimates_with_frames(recording, pipeline, imu),
            "Running odometry",
            recording.frame_count,
        ):
            if (odometry := estimate.odometry) is None or odometry.scale_sigma:
                continue
            run, T = pipeline.fuser.counts["restarts"], odometry.T_odom_imu
            frames.append((frame.stamp_ns, T))
            if (
                run != last_run
                or has_moved(last_pose, T, _SPACING)
                or frame.stamp_ns - last_ns >= _MAX_KEYFRAME_GAP_NS
            ):
                last_pose, last_ns, last_run = T, frame.stamp_ns, run
                states.append([*odometry.twist[:3], *odometry.biases, odometry.time_offset_s, run])
                yield frame, T

    keyframes = list(
        described_keyframes(chosen_frames(), rig, describe, keypoint_count, workers, config)
    )
    if len(keyframes) < _MIN_KEYFRAMES:
        raise InputError(
            f"{recording.path}: the odometry hardly ran; record a longer path, and "
            f"check the calibration"
        )
    readings = np.array([[*sample.angular_velocity, *sample.acceleration] for sample in imu])
    is_finite = np.isfinite(readings).all(axis=1)
    stamps, rows = np.unique(
        np.array([sample.stamp_ns for sample in imu])[is_finite], return_index=True
    )
    return pack_keyframes(keyframes) | {
        "states": np.array(states),
        "imu_stamps_ns": stamps,
        "imu": readings[is_finite][rows],
        "frame_stamps_ns": np.array([stamp for stamp, _ in frames]),
        "frame_poses": np.array([T for _, T in frames]),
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
                rig,
                [keyframes[row] for row in rows],
                arrays["states"][rows, :-1],
                arrays["imu_stamps_ns"],
                arrays["imu"],
                Trajectory(stamps[during], arrays["frame_poses"][during]),
            )
        )
    return sessions
