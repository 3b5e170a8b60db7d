"""Conversions between rotation vectors, xyzw quaternions and matrices, for any leading shape.

SciPy's take tens of microseconds a call, and a third of a node's start to import.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base import Array
from .._jit import kernel
from .vectors import add, cross, norm, row, scale, set_row


@kernel
def _quaternions_of_vectors(vectors: Array) -> Array:
    quaternions = np.empty((len(vectors), 4))
    for i in range(len(vectors)):
        angle = math.sqrt(vectors[i, 0] ** 2 + vectors[i, 1] ** 2 + vectors[i, 2] ** 2)
        gain = 0.5 if angle < 1e-8 else math.sin(0.5 * angle) / angle
        for k in range(3):
            quaternions[i, k] = gain * vectors[i, k]
        quaternions[i, 3] = math.cos(0.5 * angle)
    return quaternions


@kernel
def _vectors_of_quaternions(quaternions: Array) -> Array:
    vectors = np.empty((len(quaternions), 3))
    for i in range(len(quaternions)):
        q = quaternions[i]
        sine = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
        gain = 2.0 if sine < 1e-8 else 2 * math.atan2(sine, abs(q[3])) / sine
        for k in range(3):
            vectors[i, k] = gain * q[k] if q[3] >= 0 else -gain * q[k]
    return vectors


@kernel
def _matrices_of_quaternions(quaternions: Array) -> Array:
    R = np.empty((len(quaternions), 3, 3))
    for i in range(len(quaternions)):
        q = quaternions[i]
        gain = 2 / (q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            R[i, a, a] = 1 - gain * (q[b] ** 2 + q[c] ** 2)
            R[i, a, b] = gain * (q[a] * q[b] - q[c] * q[3])
            R[i, b, a] = gain * (q[a] * q[b] + q[c] * q[3])
    return R


@kernel
def _quaternions_of_matrices(matrices: Array) -> Array:
    """Each from the row of 4 q qᵀ with the largest diagonal entry, which is never near zero."""
    quaternions = np.empty((len(matrices), 4))
    for i in range(len(matrices)):
        R, q = matrices[i], quaternions[i]
        trace, a = R[0, 0] + R[1, 1] + R[2, 2], 0 if matrices[i, 0, 0] >= matrices[i, 1, 1] else 1
        a = a if R[a, a] >= R[2, 2] else 2
        b, c = (a + 1) % 3, (a + 2) % 3
        if trace > R[a, a]:
            q[a], q[b], q[c] = R[c, b] - R[b, c], R[a, c] - R[c, a], R[b, a] - R[a, b]
            q[3] = 1 + trace
        else:
            q[a], q[b], q[c] = 1 + 2 * R[a, a] - trace, R[a, b] + R[b, a], R[a, c] + R[c, a]
            q[3] = R[c, b] - R[b, c]
        length = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
        for k in range(4):
            q[k] /= length
    return quaternions


@kernel
def _transforms_of_twists(twists: Array) -> Array:
    T, R = np.zeros((len(twists), 4, 4)), _matrices_of_quaternions(_quaternions_of_vectors(twists))
    for i in range(len(twists)):
        w, u = row(twists, i), (twists[i, 3], twists[i, 4], twists[i, 5])
        angle, wu = max(norm(w), 1e-4), cross(w, u)
        first, second = (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3
        T[i, 0, 3], T[i, 1, 3], T[i, 2, 3] = add(
            u, add(scale(wu, first), scale(cross(w, wu), second))
        )
        for k in range(3):
            set_row(T[i], k, row(R[i], k))
        T[i, 3, 3] = 1.0
    return T


def _converted(
    values: Array, item_shape: tuple[int, ...], *steps: Callable[[Array], Array]
) -> Array:
    # The copy gives every call the same array type, and so the same compiled code.
    rows = np.array(values, np.float64, order="C")
    leading, rows = rows.shape[: -len(item_shape)], rows.reshape(-1, *item_shape)
    for step in steps:
        rows = step(rows)
    return rows.reshape(leading + rows.shape[1:])


def exp_rotation(vector: Array) -> Array:
    return _converted(vector, (3,), _quaternions_of_vectors, _matrices_of_quaternions)


def exp_twist(twists: Array) -> Array:
    """The SE(3) exponential of (..., 6) twists, rotation first."""
    return _converted(twists, (6,), _transforms_of_twists)


def log_rotation(R: Array) -> Array:
    return _converted(R, (3, 3), _quaternions_of_matrices, _vectors_of_quaternions)


def rotation_of(xyzw: Array) -> Array:
    return _converted(xyzw, (4,), _matrices_of_quaternions)


def quaternion_of(T: Array) -> Array:
    """Of a rotation or a rigid transform."""
    return _converted(T[..., :3, :3], (3, 3), _quaternions_of_matrices)


def warm_up_rotations() -> None:
    log_rotation(exp_rotation(np.zeros(3)))
    exp_twist(np.zeros(6))
