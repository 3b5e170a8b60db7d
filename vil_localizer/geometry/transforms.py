"""Rotations and rigid transforms as 3x3 and 4x4 matrices."""

import math

import numpy as np

from .._base import Array
from .rotations import exp_rotation, log_rotation, rotation_of

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
_SKEWS_OF_AXES = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)
_SWAPPED_HALVES = np.roll(np.eye(6), 3, axis=1)


def skew(v: Array) -> Array:
    """The matrix for which skew(a) @ b is the cross product of a and b."""
    return (v @ _SKEWS_OF_AXES).reshape(3, 3)


def cross_rows(a: Array, b: Array) -> Array:
    """As `np.cross` on the last axes, at a fifth of its cost for small arrays."""
    return a.take(_NEXT, -1) * b.take(_LAST, -1) - a.take(_LAST, -1) * b.take(_NEXT, -1)


def log_twist(T: Array) -> Array:
    """The inverse of `exp_twist`."""
    w, t = log_rotation(T[..., :3, :3]), T[..., :3, 3]
    angle, wt = np.maximum(np.linalg.norm(w, axis=-1, keepdims=True), 1e-3), cross_rows(w, t)
    second = (1 - angle / 2 / np.tan(angle / 2)) / angle**2
    return np.concatenate([w, t - wt / 2 + second * cross_rows(w, wt)], axis=-1)


def twist_to_pose_error(position: Array) -> Array:
    """The matrix from a twist to the (position, rotation) error of a body at `position`."""
    matrix = _SWAPPED_HALVES.copy()
    matrix[:3, :3] = skew(position).T
    return matrix


def make_transform(R: Array, t: Array) -> Array:
    T = np.zeros((*np.shape(R)[:-2], 4, 4))
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R, t, 1.0
    return T


def invert(T: Array) -> Array:
    R = np.swapaxes(T[..., :3, :3], -1, -2)
    return make_transform(R, -(R @ T[..., :3, 3:])[..., 0])


def transform_points(T: Array, points: Array) -> Array:
    return points @ T[:3, :3].T + T[:3, 3]


def from_position_quaternion(position: Array, xyzw: Array) -> Array:
    return make_transform(rotation_of(xyzw), position)


def nearest_rotation(M: Array) -> Array:
    U, _, Vt = np.linalg.svd(M)
    return (U * [1.0, 1.0, np.linalg.det(U @ Vt)]) @ Vt


def yaw_rotation(yaw: float) -> Array:
    c, s = math.cos(yaw), math.sin(yaw)
    return np.array([[c, -s, 0.0], [s, c, 0.0], [0.0, 0.0, 1.0]])


def nearest_yaw(R: Array) -> float:
    """The angle of the rotation about z that is nearest to R."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def level_rotation(up: Array) -> Array:
    """The smallest rotation that takes the direction `up` to +z."""
    axis = np.array([up[1], -up[0], 0.0])
    sine = float(np.linalg.norm(axis))
    axis = axis / sine if sine > 1e-12 else np.array([1.0, 0.0, 0.0])
    return exp_rotation(axis * math.atan2(sine, up[2]))


def pose_error(T_true: Array, T_estimate: Array) -> Array:
    """Position error, then rotation error about the parent frame's axes.

    Every covariance that the package returns is the covariance of this vector.
    """
    R = T_true[..., :3, :3] @ np.swapaxes(T_estimate[..., :3, :3], -1, -2)
    return np.concatenate([T_true[..., :3, 3] - T_estimate[..., :3, 3], log_rotation(R)], axis=-1)


def with_error(T: Array, error: Array) -> Array:
    """The pose whose `pose_error` against T is this."""
    return make_transform(exp_rotation(error[3:]) @ T[:3, :3], T[:3, 3] + error[:3])


def carried_pose(T_parent_a: Array, covariance: Array, T_a_b: Array) -> tuple[Array, Array]:
    """The pose and covariance of a frame b that is fixed to a."""
    J = np.eye(6)
    J[:3, 3:] = -skew(T_parent_a[:3, :3] @ T_a_b[:3, 3])
    return T_parent_a @ T_a_b, J @ covariance @ J.T


def carried_twist(twist: Array, covariance: Array, T_a_b: Array) -> tuple[Array, Array]:
    """The linear and angular velocity, in its own axes, of a frame b that is fixed to a."""
    J, R_b_a = np.zeros((6, 6)), T_a_b[:3, :3].T
    J[:3, :3], J[:3, 3:], J[3:, 3:] = R_b_a, -R_b_a @ skew(T_a_b[:3, 3]), R_b_a
    return J @ twist, J @ covariance @ J.T


def level_anchor(T_world_body: Array, T_map_body: Array) -> Array:
    """The T_world_map with no tilt that puts a body's two poses nearest each other."""
    R = yaw_rotation(nearest_yaw(T_world_body[:3, :3] @ T_map_body[:3, :3].T))
    return make_transform(R, T_world_body[:3, 3] - R @ T_map_body[:3, 3])


def fit_similarity(source: Array, target: Array, with_scale: bool) -> tuple[Array, float]:
    """T and s for which T applied to s * source is nearest to target (Umeyama)."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    spread, product = source - source_mean, (target - target_mean).T @ (source - source_mean)
    R = nearest_rotation(product)
    scale = float(np.vdot(R, product) / (spread**2).sum()) if with_scale and spread.any() else 1.0
    return make_transform(R, target_mean - scale * R @ source_mean), scale


def covering(error: Array) -> Array:
    """A covariance with that pose error at one sigma, whichever way it comes to point."""
    return np.diag(np.repeat((error.reshape(2, 3) ** 2).sum(axis=1), 3))
