"""The origin of a map made without poses: where the robot's base started, on the floor."""

from collections.abc import Sequence

import numpy as np

from ...._base import NS_PER_S, Array
from ....geometry import Trajectory, exp_rotation, invert, level_anchor, make_transform
from ....messages import Tracks, WheelSample
from ...passes import TrackedRecording


def _dead_reckoning(wheels: list[WheelSample]) -> Trajectory:
    """Each reading is taken as the mean since the one before."""
    rates = np.nan_to_num([(each.speed, each.side_speed, each.yaw_rate) for each in wheels])
    stamps, rows = np.unique([each.stamp_ns for each in wheels], return_index=True)
    steps = rates[rows] * np.diff(stamps, prepend=stamps[0])[:, None] / NS_PER_S
    turns = steps * [0, 0, 1]
    ways = exp_rotation(turns.cumsum(axis=0) - turns / 2) @ (steps * [1, 1, 0])[:, :, None]
    poses = make_transform(exp_rotation(turns.cumsum(axis=0)), ways[:, :, 0].cumsum(axis=0))
    return Trajectory(stamps, poses)


def origins_from(
    tracked: TrackedRecording, stamps_ns: Sequence[int], time_offset_s: float, base_height: float
) -> Array:
    """For each image, the IMU's view of the floor below the base; NaN if no base is known.

    The odometry takes a moment to start, so wheels lead back to where the first image was taken.
    """
    if tracked.T_imu_base is None:
        return np.full((len(stamps_ns), 4, 4), np.nan)
    T_base_start = np.tile(np.eye(4), (len(stamps_ns), 1, 1))
    if len(wheels := [each for each in tracked.events if isinstance(each, WheelSample)]) > 1:
        first_ns = next(each.stamp_ns for each in tracked.events if isinstance(each, Tracks))
        path = _dead_reckoning(wheels)
        times = np.array([first_ns, *stamps_ns]) + round(time_offset_s * NS_PER_S)
        poses = path.at(times.clip(path.stamps_ns[0], path.stamps_ns[-1]))
        T_base_start = invert(poses[1:]) @ poses[0]
    down = make_transform(np.eye(3), np.array([0, 0, -base_height]))
    return tracked.T_imu_base @ T_base_start @ down


def origin_anchor(T_map_origin: Array) -> Array:
    """The move that puts the origin there, x forward and still z up; none if that is NaN."""
    return np.eye(4) if np.isnan(T_map_origin).any() else level_anchor(np.eye(4), T_map_origin)
