"""Rough inertial states from which to start the initializer's search."""

import numpy as np

from ..._arrays import rows_in
from ..._types import NS_PER_S, Array
from ...geometry import cross_rows, exp_rotation, level_rotation, make_transform, to_rays
from ...messages import Tracks
from ..filter import GYRO_BIAS, InertialState, Sensors

GYRO_BIAS_SIGMA = 0.1
_PAIR_STRIDE = 4
MIN_COMMON_TRACKS = 12
_MAX_BIAS_STEPS, _SETTLED_BIAS = 12, 2e-4
_REWEIGHTINGS = 3
_SPEEDS = (0.15, 0.8, 5.0)


def state_at_rest(sensors: Sensors, start_ns: int, end_ns: int) -> InertialState:
    readings = sensors.imu.between(start_ns, end_ns)[:, 1:].mean(axis=0)
    T_world_imu = make_transform(level_rotation(readings[3:]), np.zeros(3))
    return InertialState(end_ns, T_world_imu, np.zeros(3), readings[:3], np.zeros(3))


class FramePair:
    """Common rays of two frames, and the gyroscope's rotation between them."""

    def __init__(self, sensors: Sensors, first: Tracks, second: Tracks) -> None:
        camera, offset_ns = sensors.rig.cameras[0], sensors.time_offset_ns
        rows = rows_in(first.ids, second.ids)
        a, b = rows[rows >= 0], rows >= 0
        R_imu_camera, self._focal_px = camera.T_imu_camera[:3, :3], camera.focal_px
        self.before = to_rays(camera.to_normalized(first.pixels[a])) @ R_imu_camera.T
        self.after = to_rays(camera.to_normalized(second.pixels[b])) @ R_imu_camera.T
        start = InertialState(first.stamp_ns + offset_ns, np.eye(4), *np.zeros((3, 3)))
        step = sensors.propagate(start, second.stamp_ns + offset_ns)
        self._R, self._by_bias = step.state.T_world_imu[:3, :3], step.transition[:3, GYRO_BIAS]

    def rotation(self, gyro_bias: Array) -> Array:
        return exp_rotation(self._by_bias @ gyro_bias) @ self._R

    def _planes(self, gyro_bias: Array) -> tuple[Array, Array, Array, Array]:
        """The turned rays, the planes' normals, their weights, and the axes of their spread."""
        turned = self.after @ self.rotation(gyro_bias).T
        normals = cross_rows(self.before, turned)
        # A wrong track has a long normal, and would take the direction of travel with it.
        squares = (normals**2).sum(axis=1)
        weights = 1 / (squares + np.median(squares) + 1e-18)
        for _ in range(_REWEIGHTINGS):
            axes = np.linalg.eigh(normals.T * weights @ normals)[1]
            weights = 1 / (1 + (self._focal_px * normals @ axes[:, 0]) ** 2)
        return turned, normals, weights, axes

    def epipolar_fit(self, gyro_bias: Array) -> tuple[Array, Array]:
        """The direction of travel, which all epipolar planes contain, and each plane's miss."""
        _, normals, weights, axes = self._planes(gyro_bias)
        forward = (cross_rows(axes[:, 0], self.before) * normals).sum(axis=1)
        direction = -axes[:, 0] if weights @ forward < 0 else axes[:, 0]
        return direction, normals @ direction

    def normal_equations(self, gyro_bias: Array) -> tuple[Array, Array]:
        """Of the misses in pixels under a Cauchy loss, with the direction free to follow."""
        turned, normals, weights, axes = self._planes(gyro_bias)
        by_bias = cross_rows(turned, cross_rows(axes[:, 0], self.before)) @ self._by_bias
        rows = self._focal_px * np.hstack([by_bias, normals @ axes])
        H = rows.T * weights @ rows  # over the bias, the miss, and two turns of the direction
        H = H[:4, :4] - H[:4, 4:] @ np.linalg.solve(H[4:, 4:] + 1e-9 * np.eye(2), H[4:, :4])
        return H[:3, :3], H[:3, 3]


def fit_gyro_bias(pairs: list[FramePair]) -> Array:
    bias, prior = np.zeros(3), np.eye(3) / GYRO_BIAS_SIGMA**2
    for _ in range(_MAX_BIAS_STEPS):
        H, gradient = map(sum, zip(*(pair.normal_equations(bias) for pair in pairs), strict=True))
        step = -np.linalg.solve(H + prior, gradient + prior @ bias)
        bias = bias + step
        if np.abs(step).max() < _SETTLED_BIAS:
            break
    return bias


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
    bias = fit_gyro_bias(pairs)
    start_ns, end_ns = (frames[k].stamp_ns + sensors.time_offset_ns for k in (0, -1))
    unturned = InertialState(start_ns, np.eye(4), np.zeros(3), bias, np.zeros(3))
    fall = np.array([0, 0, sensors.config.gravity * (end_ns - start_ns) / NS_PER_S])
    R = level_rotation(sensors.propagate(unturned, end_ns).state.velocity + fall)
    heading = R @ pairs[0].epipolar_fit(bias)[0]
    T = make_transform(R, np.zeros(3))
    return [InertialState(start_ns, T, speed * heading, bias, np.zeros(3)) for speed in _SPEEDS]
