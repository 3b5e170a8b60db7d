"""Undoes a rolling shutter, as far as the camera's turning goes.

Its travel during the readout is left, since undoing that needs each keypoint's depth.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .._base import NS_PER_S, Array
from ..geometry import Camera, Trajectory, exp_rotation, make_transform

_STEP_NS, _STEPS = 2_500_000, 40  # on each side: half the longest readout


def felt_turning(stamps_ns: Array, rates: Array, middle_ns: int) -> Trajectory:
    """The IMU's attitudes around that time. A hand's tremor is too quick for poses to show it.

    A gyroscope's bias comes to a fraction of a pixel in so short a time.
    """
    near_ns = _STEP_NS * np.arange(-_STEPS, _STEPS + 1)
    low, high = np.searchsorted(stamps_ns, middle_ns + near_ns[[0, -1]])
    rows = slice(max(low - 1, 0), high + 1)
    near = np.transpose([np.interp(near_ns, stamps_ns[rows] - middle_ns, x) for x in rates[rows].T])
    turns = cumulative_trapezoid(near, dx=_STEP_NS / NS_PER_S, axis=0, initial=0)
    poses = make_transform(exp_rotation(turns - turns[_STEPS]), 0 * turns)
    return Trajectory(middle_ns + near_ns, poses)


def at_middle_row(
    bearings: Array, camera: Camera, middle_ns: int, readout_s: float, motion: Trajectory
) -> Array:
    """Where these bearings were when the middle row was taken. `motion` has the IMU's attitudes."""
    lateness = camera.project(bearings)[:, 1] / camera.height - 0.5
    delays_ns = np.round(np.append(lateness, 0) * readout_s * NS_PER_S).astype(np.int64)
    R = (motion.at(middle_ns + delays_ns) @ camera.T_imu_camera)[:, :3, :3]
    return (R[-1].T @ R[:-1] @ bearings[:, :, None])[:, :, 0]
