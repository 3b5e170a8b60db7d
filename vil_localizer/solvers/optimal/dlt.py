"""The bias-eliminated direct linear transform (Zeng et al. 2024, section 5).

Points give x × [R t] X = 0, and lines xᵀ [R E] L = 0 with E = [t]× R and L the Plücker vector.
Stacked, they are A θ = 0. Pixel noise adds σ² times a known matrix to Q = AᵀA, so the largest σ²
that leaves Q − σ² bias positive semidefinite estimates the noise, and the null vector there is a
consistent θ. θ holds R row by row, then t, then E row by row.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...geometry import add, cross, dot, generalized_eigh, row, scale, set_row, sub, unit
from ..problem import BEARING_ROWS, Problem
from ..reprojection import space_point

# If a second θ explains the data with under this many times the noise, the scene is too flat.
_MIN_EIGENVALUE_GAP = 3.0
_POLAR_STEPS = 12
_POINT_UNKNOWNS = np.array([0, 1, 2, 9, 3, 4, 5, 10, 6, 7, 8, 11])
_LINE_UNKNOWNS = np.array([0, 1, 2, 12, 13, 14, 3, 4, 5, 15, 16, 17, 6, 7, 8, 18, 19, 20])


class LinearEstimate(NamedTuple):
    pose: Array
    point_variance: float  # in square pixels; NaN for a kind that took no part
    line_variance: float


class _System(NamedTuple):
    unknowns: Array
    Q: Array
    bias: Array
    variance: float
    theta: Array


@kernel
def _kronecker_sum(left: Array, right: Array) -> Array:
    """The sum over i of left[:, :, i] ⊗ right[:, i] right[:, i]ᵀ, for a symmetric 3x3 left."""
    size = len(right)
    Q = np.empty((3 * size, 3 * size))
    for a in range(3):
        for b in range(a + 1):
            for c in range(size):
                for d in range(c + 1):
                    total = 0.0
                    for i in range(right.shape[1]):
                        total += left[a, b, i] * right[c, i] * right[d, i]
                    Q[a * size + c, b * size + d] = Q[b * size + d, a * size + c] = total
                    Q[a * size + d, b * size + c] = Q[b * size + c, a * size + d] = total
    return Q


@kernel
def _point_matrices(points: Array, K: Array, shrink: float) -> tuple[Array, Array]:
    n = points.shape[1]
    left, right = np.zeros((3, 3, n)), np.ones((4, n))
    for i in range(n):
        right[0, i], right[1, i], right[2, i] = scale(space_point(points, i, 0), shrink)
        x, y = points[3, i], points[4, i]
        left[0, 0, i] = left[1, 1, i] = 1.0
        left[2, 0, i], left[2, 1, i], left[2, 2, i] = -x, -y, x * x + y * y
    Q, bias = _kronecker_sum(left, right), np.zeros((12, 12))
    noise = (1.0 + (K[0, 1] / K[1, 1]) ** 2) / K[0, 0] ** 2 + 1.0 / K[1, 1] ** 2
    for c in range(4):
        for d in range(4):
            bias[8 + c, 8 + d] = noise * Q[c, d]
    return Q, bias


@kernel
def _line_matrices(lines: Array, K: Array, shrink: float) -> tuple[Array, Array]:
    m = lines.shape[1]
    left, right = np.zeros((3, 3, m)), np.empty((6, m))
    for i in range(m):
        start = scale(space_point(lines, i, 0), shrink)
        direction = unit(sub(space_point(lines, i, 1), space_point(lines, i, 0)))
        right[0, i], right[1, i], right[2, i] = cross(start, direction)
        right[3, i], right[4, i], right[5, i] = direction
        x, y, u, v = lines[6, i], lines[7, i], lines[8, i], lines[9, i]
        left[0, 0, i], left[1, 0, i], left[1, 1, i] = x * x + u * u, x * y + u * v, y * y + v * v
        left[2, 0, i], left[2, 1, i], left[2, 2, i] = x + u, y + v, 2.0
    Q, bias = _kronecker_sum(left, right), np.zeros((18, 18))
    shear = -K[0, 1] / (K[0, 0] * K[1, 1])
    for c in range(6):
        for d in range(6):
            moment = Q[12 + c, 12 + d]
            bias[c, d] = (1.0 / K[0, 0] ** 2 + shear**2) * moment
            bias[6 + c, 6 + d] = moment / K[1, 1] ** 2
            bias[c, 6 + d] = bias[6 + c, d] = shear / K[1, 1] * moment
    return Q, bias


@kernel
def _spread(problem: Problem) -> float:
    total = 0.0
    for table in (problem.points, problem.lines):
        for axis in range(3):
            for i in range(table.shape[1]):
                total += table[axis, i] ** 2
    return math.sqrt(total / (problem.points.shape[1] + problem.lines.shape[1]))


def _solve_one_kind(unknowns: Array, Q: Array, bias: Array) -> _System | None:
    """Solve bias θ = λ Q θ, whose largest λ is 1 / σ². None if θ is not unique."""
    # Exact data makes Q singular; a sliver of the bias keeps it definite and θ unchanged.
    sliver = 1e-6
    try:
        values, vectors = generalized_eigh(bias, Q + sliver * bias)
    except np.linalg.LinAlgError:
        return None
    if not values[-1] > _MIN_EIGENVALUE_GAP * values[-2]:
        return None
    return _System(unknowns, Q, bias, max(1 / values[-1] - sliver, 0.0), vectors[:, -1])


def _null_vector(systems: list[_System], eliminate_bias: bool) -> Array:
    theta = np.zeros(21)
    if len(systems) == 1 and eliminate_bias:
        theta[systems[0].unknowns] = systems[0].theta
        return theta
    Q = np.zeros((21, 21))
    for system in systems:
        unbiased = system.Q - system.variance * system.bias if eliminate_bias else system.Q
        Q[np.ix_(system.unknowns, system.unknowns)] += unbiased / (system.variance + 1e-6)
    used = np.flatnonzero(Q.diagonal())
    theta[used] = np.linalg.eigh(Q[np.ix_(used, used)])[1][:, 0]
    return theta


@kernel
def _pose_from(theta: Array, kinds: int, spread: float) -> Array:
    """Fix θ's sign and scale by its rotation, and average the translations of the kinds."""
    M, E = theta[:9].reshape(3, 3), theta[12:].reshape(3, 3)
    a, b, c = row(M, 0), row(M, 1), row(M, 2)
    gain = 1.0 / np.cbrt(dot(a, cross(b, c)))
    a, b, c = scale(a, gain), scale(b, gain), scale(c, gain)
    for _ in range(_POLAR_STEPS):  # the mean with the inverse transpose tends to the rotation
        half = 0.5 / dot(a, cross(b, c))
        a, b, c = (
            add(scale(a, 0.5), scale(cross(b, c), half)),
            add(scale(b, 0.5), scale(cross(c, a), half)),
            add(scale(c, 0.5), scale(cross(a, b), half)),
        )
    gain = 3.0 * spread / (kinds * (dot(a, row(M, 0)) + dot(b, row(M, 1)) + dot(c, row(M, 2))))
    pose, R = np.empty((3, 4)), (a, b, c)
    for k in range(3):
        u, v = (k + 1) % 3, (k + 2) % 3
        set_row(pose, k, R[k])
        pose[k, 3] = gain * (theta[9 + k] + 0.5 * (dot(row(E, v), R[u]) - dot(row(E, u), R[v])))
    return pose


def linear_estimate(problem: Problem, eliminate_bias: bool = True) -> LinearEstimate | None:
    """None when neither the points nor the lines are many and deep enough, and for bearings."""
    spread = _spread(problem)
    if not spread > 0 or len(problem.points) == BEARING_ROWS:
        return None
    points = lines = None
    if problem.points.shape[1] >= len(_POINT_UNKNOWNS):  # twice the equations that θ needs
        matrices = _point_matrices(problem.points, problem.K, 1 / spread)
        points = _solve_one_kind(_POINT_UNKNOWNS, *matrices)
    if problem.lines.shape[1] >= len(_LINE_UNKNOWNS):
        lines = _solve_one_kind(
            _LINE_UNKNOWNS, *_line_matrices(problem.lines, problem.K, 1 / spread)
        )
    systems = [system for system in (points, lines) if system is not None]
    if not systems:
        return None
    pose = _pose_from(_null_vector(systems, eliminate_bias), len(systems), spread)
    return LinearEstimate(pose, *(kind.variance if kind else math.nan for kind in (points, lines)))
