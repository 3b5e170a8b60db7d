"""Starting poses for flat scenes and few correspondences, where a DLT has no unique answer.

With the best translation put in, the squared distances to the planes are rᵀ Ω r, where r is R
row by row. Descending on that from 60 evenly spread rotations finds its few minima.
"""

import functools
from itertools import permutations, product

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...geometry import cross, exp_rotation, multiply, norm, rotation_of, row, solve3, turn, unit
from ..planes import fit_translation, plane_table
from ..problem import Problem

_STEPS = 40
_SAME_ROTATION = 3 - 1e-4  # the trace of R₁ᵀ R₂
_MAX_STEP_RAD = 0.6


@functools.cache
def _spread_rotations() -> Array:
    """Those of the icosahedron, whose quaternions are the even permutations of three forms."""
    golden = (1 + 5**0.5) / 2
    forms = np.array([[2, 0, 0, 0], [1, 1, 1, 1], [0, 1, 1 / golden, golden]])
    even = [list(p) for p in permutations(range(4)) if np.linalg.det(np.eye(4)[list(p)]) > 0]
    rotations = rotation_of(forms[:, even][:, :, None] * list(product((1, -1), repeat=4)))
    distinct = np.unique(rotations.reshape(-1, 9).round(9) + 0.0, axis=0, return_index=True)[1]
    # Tilted, so that no start sits on a saddle of an axis-aligned scene.
    return rotations.reshape(-1, 3, 3)[distinct] @ exp_rotation(np.array([0.1, 0.2, 0.3]))


@kernel
def _descend(omega: Array, R: Array) -> None:
    basis, image, products = np.empty((4, 9)), np.empty((4, 9)), np.empty((4, 4))
    for _ in range(_STEPS):
        for k in range(3):
            column = (R[0, k], R[1, k], R[2, k])
            basis[0, k], basis[0, 3 + k], basis[0, 6 + k] = cross((1.0, 0.0, 0.0), column)
            basis[1, k], basis[1, 3 + k], basis[1, 6 + k] = cross((0.0, 1.0, 0.0), column)
            basis[2, k], basis[2, 3 + k], basis[2, 6 + k] = cross((0.0, 0.0, 1.0), column)
            basis[3, k], basis[3, 3 + k], basis[3, 6 + k] = column
        multiply(basis, omega, image)
        multiply(image, basis.T.copy(), products)
        step = solve3(row(products, 0), row(products, 1), row(products, 2), row(products, 3))
        length = norm(step)
        if not length > 1e-7:
            return
        axis, length = unit(step), -min(length, _MAX_STEP_RAD)
        for k in range(3):
            vector = (axis[0] * length, axis[1] * length, axis[2] * length)
            R[0, k], R[1, k], R[2, k] = turn(vector, (R[0, k], R[1, k], R[2, k]))


def starting_poses(problem: Problem) -> list[Array]:
    planes = plane_table(problem)
    normals = planes[:, :3]
    by_rotation = (normals[:, :, None] * planes[:, None, 3:]).reshape(-1, 9)
    mixed = normals.T @ by_rotation
    omega = by_rotation.T @ by_rotation - mixed.T @ np.linalg.pinv(normals.T @ normals) @ mixed
    minima = _spread_rotations().copy()
    for R in minima:
        _descend(omega, R)
    alike = np.einsum("aij,bij->ab", minima, minima) > _SAME_ROTATION
    poses = [np.column_stack([R, np.zeros(3)]) for R in minima[~np.tril(alike, -1).any(axis=1)]]
    for pose in poses:
        fit_translation(planes, np.arange(len(planes) // 2), pose)
    return poses
