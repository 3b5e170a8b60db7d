"""OpenCV's polynomial distortion of an image plane, and its inverse.

`terms` are those of `TERMS`. `H` takes the bent plane to pixels: the camera matrix, and any tilt.
"""

import numpy as np

from .._base import Array
from .._jit import kernel, light_kernel

TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4", "r8")
_MAX_STEPS = 40
_SETTLED_PX2 = 1e-14


@light_kernel
def _pixel(
    t: Array, H: Array, x: float, y: float
) -> tuple[float, float, float, float, float, float]:
    """The pixel, and its derivatives by the point, row by row."""
    r2, p1, p2 = x * x + y * y, t[2], t[3]
    above = 1 + r2 * (t[0] + r2 * (t[1] + r2 * (t[4] + r2 * t[12])))
    above_slope = t[0] + r2 * (2 * t[1] + r2 * (3 * t[4] + r2 * 4 * t[12]))
    below = 1 + r2 * (t[5] + r2 * (t[6] + r2 * t[7]))
    gain = above / below
    slope = (above_slope - gain * (t[5] + r2 * (2 * t[6] + r2 * 3 * t[7]))) / below
    X = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (t[8] + r2 * t[9])
    Y = y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + r2 * (t[10] + r2 * t[11])
    Xr, Yr = (
        2 * (x * slope + p2 + t[8] + 2 * r2 * t[9]),
        2 * (y * slope + p1 + t[10] + 2 * r2 * t[11]),
    )
    Xx, Xy = gain + 2 * p1 * y + 4 * p2 * x + Xr * x, 2 * p1 * x + Xr * y
    Yx, Yy = 2 * p2 * y + Yr * x, gain + 2 * p2 * x + 4 * p1 * y + Yr * y
    w = 1 / (H[2, 0] * X + H[2, 1] * Y + H[2, 2])
    u, v = (H[0, 0] * X + H[0, 1] * Y + H[0, 2]) * w, (H[1, 0] * X + H[1, 1] * Y + H[1, 2]) * w
    uX, uY = (H[0, 0] - u * H[2, 0]) * w, (H[0, 1] - u * H[2, 1]) * w
    vX, vY = (H[1, 0] - v * H[2, 0]) * w, (H[1, 1] - v * H[2, 1]) * w
    return u, v, uX * Xx + uY * Yx, uX * Xy + uY * Yy, vX * Xx + vY * Yx, vX * Xy + vY * Yy


@light_kernel
def _distort(terms: Array, H: Array, points: Array, pixels: Array, J: Array) -> None:
    for i in range(len(points)):
        found = _pixel(terms, H, points[i, 0], points[i, 1])
        pixels[i, 0], pixels[i, 1], J[i, 0, 0], J[i, 0, 1], J[i, 1, 0], J[i, 1, 1] = found


@kernel
def _undistort(terms: Array, H: Array, points: Array) -> None:
    """Newton's method from the centre. A step that misses by more, or crosses a fold, is halved."""
    for i in range(len(points)):
        goal_u, goal_v, least = points[i, 0], points[i, 1], np.inf
        x = y = dx = dy = 0.0
        for _ in range(_MAX_STEPS):
            u, v, a, b, c, d = _pixel(terms, H, x + dx, y + dy)
            u, v, determinant = goal_u - u, goal_v - v, a * d - b * c
            if u * u + v * v < least and determinant > 0.0 and a + d > 0.0:
                x, y, least = x + dx, y + dy, u * u + v * v
                dx, dy = (d * u - b * v) / determinant, (a * v - c * u) / determinant
                if least < _SETTLED_PX2:
                    break
            else:
                dx, dy = 0.5 * dx, 0.5 * dy
        points[i, 0], points[i, 1] = (x, y) if least < np.inf else (np.nan, np.nan)


def distort(terms: Array, H: Array, points: Array) -> tuple[Array, Array]:
    """The pixels of (n, 2) points, and their (n, 2, 2) derivatives by them."""
    pixels, jacobians = np.empty((len(points), 2)), np.empty((len(points), 2, 2))
    _distort(terms, H, np.array(points, np.float64, order="C"), pixels, jacobians)
    return pixels, jacobians


def undistort(terms: Array, H: Array, pixels: Array) -> Array:
    """A pixel that the polynomial does not reach gives the point that comes nearest to it."""
    points = np.array(pixels, np.float64, order="C").reshape(-1, 2)
    _undistort(terms, H, points)
    return points


def tilt_homography(tau_x: float, tau_y: float) -> Array:
    """Of a sensor that is turned about x and then about y."""
    (cos_x, cos_y), (sin_x, sin_y) = np.cos([tau_x, tau_y]), np.sin([tau_x, tau_y])
    return np.array(
        [[cos_x, 0, 0], [-sin_x * sin_y, cos_y, 0], [sin_y, -cos_y * sin_x, cos_y * cos_x]]
    )
