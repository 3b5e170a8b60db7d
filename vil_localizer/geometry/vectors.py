"""3-vectors as tuples, which numba keeps in registers instead of allocating."""

import math

from .._base import Array, Vec3
from .._jit import kernel


@kernel
def vec(a: Array) -> Vec3:
    return a[0], a[1], a[2]


@kernel
def row(a: Array, i: int) -> Vec3:
    return a[i, 0], a[i, 1], a[i, 2]


@kernel
def set_row(a: Array, i: int, v: Vec3) -> None:
    a[i, 0], a[i, 1], a[i, 2] = v


@kernel
def add(a: Vec3, b: Vec3) -> Vec3:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Vec3, b: Vec3) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(a: Vec3, s: float) -> Vec3:
    return a[0] * s, a[1] * s, a[2] * s


@kernel
def dot(a: Vec3, b: Vec3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vec3, b: Vec3) -> Vec3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vec3) -> float:
    return math.sqrt(dot(a, a))


@kernel
def unit(a: Vec3) -> Vec3:
    return scale(a, 1.0 / norm(a))


@kernel
def perpendicular(a: Vec3) -> Vec3:
    """Some unit vector at a right angle to `a`."""
    if abs(a[0]) > abs(a[2]):
        return unit((-a[1], a[0], 0.0))
    return unit((0.0, -a[2], a[1]))


@kernel
def rotate(R: Array, v: Vec3) -> Vec3:
    return dot(row(R, 0), v), dot(row(R, 1), v), dot(row(R, 2), v)


@kernel
def unrotate(R: Array, v: Vec3) -> Vec3:
    """The transpose of R times v."""
    return add(add(scale(row(R, 0), v[0]), scale(row(R, 1), v[1])), scale(row(R, 2), v[2]))


@kernel
def translation(T: Array) -> Vec3:
    return T[0, 3], T[1, 3], T[2, 3]


@kernel
def apply(T: Array, p: Vec3) -> Vec3:
    return add(rotate(T, p), translation(T))


@kernel
def solve3(a: Vec3, b: Vec3, c: Vec3, y: Vec3) -> Vec3:
    """Solve the system with rows a, b, c and right side y; not finite when singular."""
    bc = cross(b, c)
    x = add(add(scale(bc, y[0]), scale(cross(c, a), y[1])), scale(cross(a, b), y[2]))
    return scale(x, 1.0 / dot(a, bc))


@kernel
def turn(w: Vec3, v: Vec3) -> Vec3:
    """Rotate v by the rotation vector w (Rodrigues)."""
    angle = max(norm(w), 1e-30)
    half_sinc = math.sin(0.5 * angle) / angle
    wv = cross(w, v)
    return add(v, add(scale(wv, math.sin(angle) / angle), scale(cross(w, wv), 2 * half_sinc**2)))
