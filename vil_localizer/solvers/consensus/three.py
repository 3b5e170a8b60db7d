"""The minimal solver with gravity unknown, for any three points and lines.

Six plane equations less three for the translation leave three that are linear in R. One of them
is a TIM, n · R d = 0, which R = U Rz(α) Rx(β) V satisfies for all α and β if U takes z to n and V
takes d to x. The other two are linear in (cos β, sin β), and cos² + sin² = 1 is an octic in
tan(α / 2).
"""

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel
from ...geometry import (
    cross,
    dot,
    perpendicular,
    rotate,
    row,
    scale,
    set_row,
    solve3,
    sub,
    unit,
    unrotate,
)
from ..planes import fit_translation, plane_point
from .polynomial import roots_within_one
from .tims import yawed

MAX_SOLUTIONS = 8


@kernel
def _frames(planes: Array, sample: Array, point_count: int) -> tuple[Array, Array]:
    """Uᵀ and V. The sample is sorted, so if its last member is no line, all are points."""
    last, middle = 2 * sample[2], 2 * sample[1]
    if sample[2] >= point_count:
        n, d = row(planes, last), sub(plane_point(planes, last + 1), plane_point(planes, last))
    else:
        ray = cross(row(planes, last), row(planes, last + 1))
        n = unit(cross(ray, cross(row(planes, middle), row(planes, middle + 1))))
        d = sub(plane_point(planes, last), plane_point(planes, middle))
    Ut, V, d = np.empty((3, 3)), np.empty((3, 3)), unit(d)
    for k, axis in enumerate((perpendicular(n), cross(n, perpendicular(n)), n)):
        set_row(Ut, k, axis)
    for k, axis in enumerate((d, perpendicular(d), cross(d, perpendicular(d)))):
        set_row(V, k, axis)
    return Ut, V


@kernel
def _add_plane(terms: Array, n: Vec3, p: Vec3, gain: float) -> None:
    """Add n · Rz(α) Rx(β) p: rows go with cos β, sin β, 1 and columns with cos α, sin α, 1."""
    for k, q in enumerate(((0.0, p[1], p[2]), (0.0, -p[2], p[1]), (p[0], 0.0, 0.0))):
        terms[k, 0] += gain * (n[0] * q[0] + n[1] * q[1])
        terms[k, 1] += gain * (n[1] * q[0] - n[0] * q[1])
        terms[k, 2] += gain * n[2] * q[2]


@kernel
def _rotation_equations(
    planes: Array, sample: Array, point_count: int, Ut: Array, V: Array
) -> Array:
    """The two other equations, each a plane less the three planes that fix the translation."""
    i, j, k = 2 * sample[0], 2 * sample[1], 2 * sample[2]
    if sample[2] < point_count:
        spare = (i, i + 1)
        ray = cross(row(planes, j), row(planes, j + 1))
        fixing = (j, j + 1, k + (abs(dot(ray, row(planes, k + 1))) > abs(dot(ray, row(planes, k)))))
    elif sample[0] < point_count:
        fixing, spare = (i, i + 1, k), (j, j + 1)
    else:
        fixing, spare = (i, j, k), (i + 1, j + 1)
    a, b, c = row(planes, fixing[0]), row(planes, fixing[1]), row(planes, fixing[2])
    columns = (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])
    terms = np.zeros((2, 3, 3))
    for equation in range(2):
        mix = solve3(columns[0], columns[1], columns[2], row(planes, spare[equation]))
        for index in range(4):
            plane, gain = (fixing[index], -mix[index]) if index < 3 else (spare[equation], 1.0)
            n, p = rotate(Ut, row(planes, plane)), rotate(V, plane_point(planes, plane))
            _add_plane(terms[equation], n, p, gain)
    return terms


@kernel
def _octic(terms: Array, half_turn: float) -> Array:
    """In s = tan(α / 2), or with `half_turn` -1 in the tangent half a turn further on."""
    quadratics, quartics, octic = np.empty((2, 3, 3)), np.zeros((3, 5)), np.zeros(9)
    for equation in range(2):
        for k in range(3):
            cos, sin, one = row(terms[equation], k)
            cos, sin = half_turn * cos, half_turn * sin
            set_row(quadratics[equation], k, (one + cos, 2 * sin, one - cos))
    for k in range(3):
        u, v = (k + 1) % 3, (k + 2) % 3
        for p in range(3):
            for q in range(3):
                quartics[k, p + q] += quadratics[0, u, p] * quadratics[1, v, q]
                quartics[k, p + q] -= quadratics[0, v, p] * quadratics[1, u, q]
        for p in range(5):
            for q in range(5):
                octic[p + q] += (1.0 if k < 2 else -1.0) * quartics[k, p] * quartics[k, q]
    return octic


@kernel
def solve_three(planes: Array, sample: Array, point_count: int, poses: Array) -> int:
    """Fill `poses` with the solutions for a sorted sample, and return their number."""
    Ut, V = _frames(planes, sample, point_count)
    terms, count = _rotation_equations(planes, sample, point_count, Ut, V), 0
    for half_turn in (1.0, -1.0):
        for s in roots_within_one(_octic(terms, half_turn)):
            if count == len(poses):
                break
            alpha = (half_turn * (1 - s * s) / (1 + s * s), half_turn * 2 * s / (1 + s * s), 1.0)
            beta = cross(rotate(terms[0], alpha), rotate(terms[1], alpha))
            cos, sin, _ = unit(scale((beta[0], beta[1], 0.0), beta[2]))
            pose = poses[count]
            for k in range(3):
                rolled = (V[0, k], cos * V[1, k] - sin * V[2, k], sin * V[1, k] + cos * V[2, k])
                pose[0, k], pose[1, k], pose[2, k] = unrotate(Ut, yawed(rolled, alpha[0], alpha[1]))
            fit_translation(planes, sample, pose)
            count += 1
    return count
