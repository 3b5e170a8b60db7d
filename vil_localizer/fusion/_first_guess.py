"""Rough inertial states from which to start the initializer's search."""

import numpy as np
from scipy.optimize import least_squares

from .._types import NS_PER_S, Array
from ..geometry._camera import to_rays
from ..geometry._transforms import exp_rotation, level_rotation, make_transform
from ..messages import Tracks
from ._propagation import GYRO_BIAS, InertialState
from ._sensors import Sensors

GYRO_BIAS_SIGMA = 0.1
_PAIR_STRIDE = 4
MIN_COMMON_TRACKS = 12
_SPEEDS = (0.15, 0.8, 5.0)


def state_at_rest(sensors: Sensors, start_ns: int, end_ns: int) -> InertialState:
    readings = sensors.imu.between(start_ns, end_ns)[:, 1:].mean(axis=0)
    T_world_imu = make_transform(level_rotation(readings[3:]), np.zeros(3))
    return InertialState(end_ns, T_world_imu, np.zeros(3), readings[:3], np.zeros(3))


class FramePair:
    """Common rays of two frames, and the gyroscope's rotation between them."""

    def __init__(self, sensors: Sensors, first: Tracks, second: Tracks) -> None:
        camera, offset_ns = sensors.rig.cameras[0], sensors.time_offset_ns
        _, a, b = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
        R_imu_camera = camera.T_imu_camera[:3, :3]
        self.before = to_rays(camera.to_normalized(first.pixels[a])) @ R_imu_camera.T
        self.after = to_rays(camera.to_normalized(second.pixels[b])) @ R_imu_camera.T
        start = InertialState(first.stamp_ns + offset_ns, np.eye(4), *np.zeros((3, 3)))
        step = sensors.propagate(start, second.stamp_ns + offset_ns)
        self._R, self._by_bias = step.state.T_world_imu[:3, :3], step.transition[:3, GYRO_BIAS]

    def rotation(self, gyro_bias: Array) -> Array:
        return exp_rotation(self._by_bias @ gyro_bias) @ self._R

    def epipolar_fit(self, gyro_bias: Array) -> tuple[Array, Array]:
        """The direction of travel, which all epipolar planes contain, and each plane's miss."""
        normals = np.cross(self.before, self.after @ self.rotation(gyro_bias).T)
        direction = np.linalg.eigh(normals.T @ normals)[1][:, 0]
        forward = np.cross(direction, self.before)
        direction = direction * (-1.0 if (forward * normals).sum() < 0 else 1.0)
        return direction, normals @ direction


def fit_gyro_bias(pairs: list[FramePair], focal_px: float) -> Array:
    def misses(bias: Array) -> Array:
        pixels = [np.abs(pair.epipolar_fit(bias)[1]) * focal_px for pair in pairs]
        return np.concatenate([*pixels, bias / GYRO_BIAS_SIGMA])

    return least_squares(misses, np.zeros(3), loss="cauchy", max_nfev=8, x_scale=0.01).x


def states_in_motion(sensors: Sensors, frames: list[Tracks]) -> list[InertialState]:
    """States at the first frame: level on average, and moving as the images say at some speeds."""
    stride = min(_PAIR_STRIDE, len(frames) - 1)
    spans = zip(frames[::stride], frames[stride::stride], strict=False)
    pairs = [
        pair
        for a, b in spans
        if len((pair := FramePair(sensors, a, b)).before) >= MIN_COMMON_TRACKS
    ]
    if not pairs:
        return []
    bias = fit_gyro_bias(pairs, sensors.rig.cameras[0].focal_px)
    start_ns, end_ns = (frames[k].stamp_ns + sensors.time_offset_ns for k in (0, -1))
    unturned = InertialState(start_ns, np.eye(4), np.zeros(3), bias, np.zeros(3))
    fall = np.array([0, 0, sensors.config.gravity * (end_ns - start_ns) / NS_PER_S])
    R = level_rotation(sensors.propagate(unturned, end_ns).state.velocity + fall)
    heading = R @ pairs[0].epipolar_fit(bias)[0]
    T = make_transform(R, np.zeros(3))
    return [InertialState(start_ns, T, speed * heading, bias, np.zeros(3)) for speed in _SPEEDS]
