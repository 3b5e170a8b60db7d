"""The lens models. Each puts a ray on a plane, at a radius that depends on its angle from the axis.

Some then bend that plane with a polynomial. A radius is written without branches, so that a complex
step gives its exact slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array
from .distortion import TERMS

_ANGLES = np.linspace(0, np.pi, 361)[:-1]
_LEAST_SLOPE = 0.02  # of that on the axis; with less, the model is about to fold back
_NEWTON_STEPS = 3
_COMPLEX_STEP = 1e-20


def _polynomial(angle: Array, *terms: float) -> Array:
    """Kannala and Brandt 2006."""
    square, total = angle * angle, 0.0 * angle
    for term in reversed(terms):
        total = (total + term) * square
    return angle * (1 + total)


def _unified(angle: Array, xi: float) -> Array:
    """Mei and Rives 2007."""
    return np.sin(angle) / (np.cos(angle) + xi)


def _double_sphere(angle: Array, xi: float, alpha: float) -> Array:
    """Usenko et al. 2018."""
    r, z = np.sin(angle), np.cos(angle) + xi
    return r / (alpha * np.sqrt(r * r + z * z) + (1 - alpha) * z)


def _enhanced_unified(angle: Array, alpha: float, beta: float) -> Array:
    """Khomutenko et al. 2016."""
    r, z = np.sin(angle), np.cos(angle)
    return r / (alpha * np.sqrt(beta * r * r + z * z) + (1 - alpha) * z)


def _field_of_view(angle: Array, w: float) -> Array:
    """Devernay and Faugeras 2001: atan2(g r, z) / w, as the angle and what that adds to it."""
    w = max(abs(w), 1e-5)
    r, z, g = np.sin(angle), np.cos(angle), 2 * np.tan(w / 2)
    return (angle + np.arctan((g - 1) * r * z / (z * z + g * r * r))) / w


def _division(angle: Array, k: float) -> Array:
    """Fitzgibbon 2001."""
    r, z = np.sin(angle), np.cos(angle)
    return 2 * r / (z + np.sqrt(z * z - 4 * k * r * r))


@dataclass(frozen=True)
class LensModel:
    title: str
    names: tuple[str, ...]  # of `Camera.distortion`; those left out at its end are zero
    refined: tuple[int, ...]  # the terms that tracks can tell from the focal length
    radius: Callable[..., Array] | None = None  # None for a pinhole's tangent
    bends: tuple[str, ...] = ()  # what the last terms are in the polynomial; the rest are radius's


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_OPENCV = (*TERMS[:12], "tau_x", "tau_y")
LENS_MODELS = {
    "radtan": LensModel("pinhole, radial-tangential", _OPENCV, (0, 1), None, _OPENCV),
    "equidistant": LensModel("equidistant fisheye", _words("k1 k2 k3 k4"), (0, 1), _polynomial),
    "omni": LensModel("unified (Mei)", _words("xi k1 k2 p1 p2"), (1, 2), _unified, TERMS[:4]),
    "ds": LensModel("double sphere", ("xi", "alpha"), (1,), _double_sphere),
    "eucm": LensModel("enhanced unified", ("alpha", "beta"), (0,), _enhanced_unified),
    "fov": LensModel("field of view", ("w",), (0,), _field_of_view),
    "division": LensModel("division", ("k",), (0,), _division),
    "thin_prism_fisheye": LensModel(
        "thin-prism fisheye",
        _words("k1 k2 p1 p2 k3 k4 sx1 sy1"),
        (0, 1),
        _polynomial,
        _words("k1 k2 p1 p2 k3 r8 s1 s3"),
    ),
    "fisheye624": LensModel(
        "radial-tangential thin-prism fisheye",
        _words("k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3"),
        (0, 1),
        _polynomial,
        _words("p2 p1 s1 s2 s3 s4"),
    ),
}


class Pinhole:
    """Rays to the plane z = 1, and back. A ray that does not point ahead lands far out."""

    gain = 1.0

    def to_plane(self, rays: Array) -> Array:
        return rays[:, :2] / np.maximum(rays[:, 2:], 1e-9)

    def chain(self, by_plane: Array, rays: Array, plane: Array) -> Array:
        """Derivatives by the place on the plane, as derivatives by the ray."""
        by_ray = np.empty((len(rays), 2, 3))
        by_ray[:, :, :2] = by_plane
        by_ray[:, :, 2] = -(by_plane[:, :, 0] * plane[:, :1] + by_plane[:, :, 1] * plane[:, 1:])
        by_ray /= np.maximum(rays[:, 2:, None], 1e-9)
        return by_ray

    def to_bearings(self, plane: Array) -> Array:
        rays = np.empty((len(plane), 3))
        rays[:, 2] = z = 1 / np.sqrt(1 + plane[:, 0] ** 2 + plane[:, 1] ** 2)
        rays[:, 0], rays[:, 1] = plane[:, 0] * z, plane[:, 1] * z
        return rays


class Curved:
    """The same for any other model. What lies beyond the angle where it folds stays at that rim."""

    def __init__(self, radius: Callable[..., Array], terms: list[float]) -> None:
        self._radius, self._terms = radius, terms

    def _with_slopes(self, angles: Array) -> tuple[Array, Array]:
        radii = self._radius(angles + 1j * _COMPLEX_STEP, *self._terms)
        return radii.real, radii.imag / _COMPLEX_STEP

    @cached_property
    def gain(self) -> float:
        """The slope on the axis."""
        return float(self._with_slopes(np.zeros(1))[1][0])

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            radii = self._radius(_ANGLES, *self._terms)
            steps = np.diff(radii, append=-np.inf)
        count = np.argmin((steps > _LEAST_SLOPE * steps[0]) & (steps < np.inf)) + 1
        return _ANGLES[:count], radii[:count]

    def _polar(self, rays: Array) -> tuple[Array, Array]:
        """Each ray's distance from the axis, and its angle."""
        across = np.hypot(rays[:, 0], rays[:, 1]) + 1e-30
        return across, np.minimum(np.arctan2(across, rays[:, 2]), self._table[0][-1])

    def to_plane(self, rays: Array) -> Array:
        across, angles = self._polar(rays)
        return rays[:, :2] * (self._radius(angles, *self._terms) / across)[:, None]

    def chain(self, by_plane: Array, rays: Array, plane: Array) -> Array:
        (across, angles), by_ray = self._polar(rays), np.empty((len(rays), 2, 3))
        radii, slopes = self._with_slopes(angles)
        outward, around = rays[:, :2] / across[:, None], (radii / across)[:, None, None]
        slopes = (slopes / (rays * rays).sum(axis=1))[:, None, None]
        by_outward = by_plane @ outward[:, :, None]
        excess = slopes * rays[:, 2:, None] - around
        by_ray[:, :, :2] = around * by_plane + excess * by_outward * outward[:, None]
        by_ray[:, :, 2:] = -slopes * across[:, None, None] * by_outward
        return by_ray

    def to_bearings(self, plane: Array) -> Array:
        (known_angles, known_radii), goals = self._table, np.hypot(*plane.T) + 1e-30
        angles = np.interp(goals, known_radii, known_angles)
        for _ in range(_NEWTON_STEPS):
            radii, slopes = self._with_slopes(angles)
            angles = np.clip(angles + (goals - radii) / slopes, 0, known_angles[-1])
        return np.column_stack([plane * (np.sin(angles) / goals)[:, None], np.cos(angles)])
