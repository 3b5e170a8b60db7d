"""A camera of any lens model: from pixels to bearings, and back."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._base import Array
from .._jit import light_kernel
from ..errors import InputError
from .distortion import TERMS, distort, tilt_homography, undistort
from .lenses import LENS_MODELS, Curved, Pinhole
from .transforms import cross_rows
from .vectors import add, dot, row, scale

# R_body_camera of a camera that looks ahead, on a body with x ahead and z up.
OPTICAL_AXES = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
MAX_IMAGE_SIDE = 8192
MOST_INTRINSICS = 6
_WIDE_RAD = math.radians(60)  # where a pinhole's image is stretched fourfold
_USUAL_RAD = 0.9  # from the axis to the corner of a common wide-angle camera
_LEAST_MAGNIFICATION = 0.1  # by area, of that on the axis
_NUDGE = 1e-6
_GRID = np.mgrid[0:1:17j, 0:1:17j].reshape(2, -1).T


@dataclass(frozen=True, eq=False)
class Camera:
    """A bearing is a unit vector in the optical frame (x right, y down, z ahead).

    Normalized coordinates are its x/z and y/z, which only a bearing within 90° of the axis has.
    `model` is a key of `LENS_MODELS`, which names the terms of `distortion`.
    """

    K: Array
    width: int
    height: int
    model: str = "radtan"
    distortion: Array = field(default_factory=lambda: np.zeros(4))
    T_imu_camera: Array = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        if self.model not in LENS_MODELS:
            raise InputError(f"lens model {self.model!r} is none of {', '.join(LENS_MODELS)}")

    @cached_property
    def terms(self) -> dict[str, float]:
        """All of the model's, by name."""
        names = LENS_MODELS[self.model].names
        return dict(zip(names, [*map(float, self.distortion), *[0.0] * len(names)], strict=False))

    @cached_property
    def _optics(self) -> Pinhole | Curved:
        model = LENS_MODELS[self.model]
        own = list(self.terms.values())[: len(model.names) - len(model.bends)]
        return Curved(model.radius, own) if model.radius else Pinhole()

    @cached_property
    def _sensor(self) -> tuple[Array, Array]:
        """The polynomial's terms, and the homography that follows it."""
        bends = LENS_MODELS[self.model].bends
        named = dict(zip(reversed(bends), reversed(self.terms.values()), strict=False))
        H = np.array(self.K, np.float64, order="C")
        if named.get("tau_x") or named.get("tau_y"):
            H = H @ tilt_homography(named["tau_x"], named["tau_y"])
        return np.array([named.get(name, 0.0) for name in TERMS]), H

    @cached_property
    def focal_px(self) -> float:
        """Pixels a radian, on the axis. In some models that is far from what `K` holds."""
        return float(self.K[0, 0] + self.K[1, 1]) / 2 * self._optics.gain

    @property
    def pinhole_K(self) -> Array:
        """Of the pinhole that has this camera's scale on the axis."""
        return self.K * [self._optics.gain, self._optics.gain, 1.0]

    def project(self, points: Array) -> Array:
        """The pixels of (n, 3) points or bearings. They mean nothing unless it `sees` them."""
        return distort(*self._sensor, self._optics.to_plane(points))[0]

    def projection_jacobians(self, points: Array) -> Array:
        """(n, 2, 3) derivatives of pixels by points."""
        plane = self._optics.to_plane(points)
        return self._optics.chain(distort(*self._sensor, plane)[1], points, plane)

    def to_bearings(self, pixels: Array) -> Array:
        """A pixel that the model does not cover gives a bearing at the rim of those it does."""
        return self._optics.to_bearings(undistort(*self._sensor, pixels))

    def down_at(self, pixels: Array, gravity: Array) -> Array:
        """The image direction in which a thing at each pixel would fall."""
        return down_angles(self.projection_jacobians(self.to_bearings(pixels)), gravity)

    def covers(self, pixels: Array) -> Array:
        """Whether each pixel has a bearing. Many a calibration folds back before the corners."""
        bearings = self.to_bearings(pixels)
        J = self.projection_jacobians(bearings)
        areas = (cross_rows(J[:, 0], J[:, 1]) * bearings).sum(axis=1) / self.focal_px**2
        is_reached = np.abs(self.project(bearings) - pixels).max(axis=1) < 0.01
        return is_reached & (areas > _LEAST_MAGNIFICATION)

    def sees(self, points: Array) -> Array:
        """Whether each of (n, 3) points is in the image."""
        pixels, reach = self.project(points), math.cos(self.widest_angle + 1e-9)
        is_inside = (pixels >= 0) & (pixels <= [self.width - 1, self.height - 1])
        return is_inside.all(axis=1) & (points[:, 2] > reach * np.linalg.norm(points, axis=1))

    @cached_property
    def view_bearings(self) -> Array:
        """Of a grid over the image, as far as the model covers it, and of the axis."""
        pixels = np.vstack([_GRID * [self.width - 1, self.height - 1], self.K[:2, 2]])
        return self.to_bearings(pixels[self.covers(pixels)])

    @cached_property
    def widest_angle(self) -> float:
        """From the axis to the farthest bearing in the image."""
        return math.acos(self.view_bearings[:, 2].min(initial=1.0))

    @property
    def is_wide(self) -> bool:
        """Whether the view is too wide for one image plane."""
        return self.widest_angle > _WIDE_RAD

    @cached_property
    def view_bounds(self) -> Array:
        """The lowest and highest normalized coordinates in the image, up to 5, as (2, 2)."""
        grid = np.array([[u, v] for u in (0, 0.5, 1) for v in (0, 0.5, 1)])
        normalized = Pinhole().to_plane(self.to_bearings(grid * [self.width - 1, self.height - 1]))
        return np.clip([normalized.min(axis=0), normalized.max(axis=0)], -5.0, 5.0)

    def to_pixels(self, normalized: Array) -> Array:
        """Where the lens images (n, 2) normalized coordinates."""
        return self.project(_homogeneous(normalized))

    def to_pinhole_pixels(self, normalized: Array) -> Array:
        """Pixels of the same camera with no distortion."""
        K = self.pinhole_K
        return normalized @ K[:2, :2].T + K[:2, 2]

    def to_normalized(self, pixels: Array) -> Array:
        """NaN from 90° on."""
        bearings = self.to_bearings(pixels)
        return bearings[:, :2] / np.where(bearings[:, 2:] > 0, bearings[:, 2:], np.nan)

    def pixel_jacobians(self, normalized: Array) -> Array:
        """(n, 2, 2) derivatives of pixels by normalized coordinates."""
        return self.projection_jacobians(_homogeneous(normalized))[:, :, :2].copy()

    @property
    def intrinsics(self) -> Array:
        """What a filter refines: fx, fy, cx, cy, and one or two terms of the distortion."""
        K, terms = self.K, list(self.terms.values())
        refined = (terms[k] for k in LENS_MODELS[self.model].refined)
        return np.array([K[0, 0], K[1, 1], K[0, 2], K[1, 2], *refined], float)

    @property
    def padded_intrinsics(self) -> Array:
        return np.append(self.intrinsics, 0.0)[:MOST_INTRINSICS]

    @property
    def intrinsic_names(self) -> tuple[str, ...]:
        model = LENS_MODELS[self.model]
        return "fx", "fy", "cx", "cy", *(model.names[k] for k in model.refined)

    def with_intrinsics(self, intrinsics: Array) -> "Camera":
        """Values beyond those that this model has are ignored."""
        K, refined = self.K.astype(float), LENS_MODELS[self.model].refined
        K[0, 0], K[1, 1], K[0, 2], K[1, 2] = intrinsics[:4]
        terms = list(self.terms.values())[: max(len(self.distortion), refined[-1] + 1)]
        for k, value in zip(refined, intrinsics[4:], strict=False):
            terms[k] = value
        return replace(self, K=K, distortion=np.array(terms))

    @cached_property
    def term_units(self) -> Array:
        """How much of each refined term bends the view as a whole unit of k1 or k2 usually does."""
        if self.model == "radtan":
            return np.ones(2)
        moves_px = np.linalg.norm(self._by_intrinsics(self.view_bearings)[:, :, 4:], axis=1)
        usual = min(self.widest_angle, _USUAL_RAD) ** np.array([3, 5])[: moves_px.shape[1]]
        return usual / np.maximum(moves_px.max(axis=0) / self.focal_px, 1e-3 * usual)

    @property
    def apparent_zoom(self) -> float:
        """By how much the image seems resized since the calibration: 1, unless the principal point
        is off the middle by a like ratio along both axes.
        """
        if (self.K[:2, 2] <= 0).any():
            return 1.0
        x, y = np.log(np.array([self.width - 1, self.height - 1]) / 2 / self.K[:2, 2])
        return float(np.exp((x + y) / 2)) if abs(x - y) < min(abs(x + y), 0.15) else 1.0

    @cached_property
    def _nudged(self) -> list["Camera"]:
        """One for each refined term of the distortion."""
        intrinsics = self.intrinsics
        return [self.with_intrinsics(intrinsics + _NUDGE * e) for e in np.eye(len(intrinsics))[4:]]

    def _by_intrinsics(self, bearings: Array) -> Array:
        pixels, intrinsics = self.project(bearings), self.intrinsics
        J = np.zeros((len(bearings), 2, len(intrinsics)))
        J[:, 0, 0], J[:, 1, 1] = ((pixels - intrinsics[2:4]) / intrinsics[:2]).T
        J[:, 0, 2] = J[:, 1, 3] = 1.0
        for k, other in enumerate(self._nudged, 4):
            J[:, :, k] = (other.project(bearings) - pixels) / _NUDGE
        return J

    def lens_flow(self, bearings: Array) -> Array:
        """(n, 3, m) derivatives, by the true `intrinsics`, of the bearings that it gives these."""
        return bearing_moves(self.projection_jacobians(bearings), self._by_intrinsics(bearings))


@light_kernel
def _fill_bearing_moves(J: Array, pixel_moves: Array, moves: Array) -> None:
    for i in range(len(J)):
        first, second = row(J[i], 0), row(J[i], 1)
        a, b, d = dot(first, first), dot(first, second), dot(second, second)
        a, d = a if a != 0.0 else 1.0, d if d != 0.0 else 1.0
        gain = 1.0 / (a * d - b * b)
        for k in range(pixel_moves.shape[2]):
            u, v = gain * pixel_moves[i, 0, k], gain * pixel_moves[i, 1, k]
            moves[i, 0, k], moves[i, 1, k], moves[i, 2, k] = add(
                scale(first, d * u - b * v), scale(second, a * v - b * u)
            )


def bearing_moves(jacobians: Array, pixel_moves: Array) -> Array:
    """The least (n, 3, m) that projection Jacobians turn into these. Rows of zeros are ignored."""
    moves = np.empty((len(jacobians), 3, pixel_moves.shape[2]))
    _fill_bearing_moves(np.ascontiguousarray(jacobians), np.ascontiguousarray(pixel_moves), moves)
    return moves


def _homogeneous(normalized: Array) -> Array:
    return np.column_stack([normalized, np.ones(len(normalized))])


def to_rays(normalized: Array) -> Array:
    """The bearings of (n, 2) normalized coordinates."""
    return Pinhole().to_bearings(normalized)


def warm_up_lenses() -> None:
    Camera(np.eye(3), 2, 2).covers(np.zeros((1, 2)))
    bearing_moves(np.zeros((1, 2, 3)), np.zeros((1, 2, 1)))


def down_angles(projection_jacobians: Array, gravity: Array) -> Array:
    """The image direction in which each thing would fall; gravity is (3,) or (n, 3)."""
    fall = (projection_jacobians @ gravity[..., None])[:, :, 0]
    return np.arctan2(fall[:, 1], fall[:, 0])
