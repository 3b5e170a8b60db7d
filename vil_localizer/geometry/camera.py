"""A pinhole camera with radial-tangential or equidistant distortion."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import cv2
import numpy as np

from .._types import Array

# R_body_camera of a camera that looks ahead, on a body with x ahead and z up.
OPTICAL_AXES = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
MAX_IMAGE_SIDE = 8192
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-6)
# OpenCV 5 folded the iterating variant into the plain one.
_undistort_radtan = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)


@dataclass(frozen=True, eq=False)
class Camera:
    """Normalized coordinates are x/z and y/z in the optical frame (x right, y down, z ahead)."""

    K: Array
    width: int
    height: int
    model: Literal["radtan", "equidistant"] = "radtan"
    distortion: Array = field(default_factory=lambda: np.zeros(4))
    T_imu_camera: Array = field(default_factory=lambda: np.eye(4))

    @property
    def focal_px(self) -> float:
        return float(self.K[0, 0] + self.K[1, 1]) / 2

    @property
    def intrinsics(self) -> Array:
        """fx, fy, cx, cy and the first two coefficients of distortion: what a filter refines."""
        return np.array([*self.K[[0, 1, 0, 1], [0, 1, 2, 2]], *self.distortion[:2]], float)

    def with_intrinsics(self, intrinsics: Array) -> "Camera":
        K = self.K.astype(float)
        K[[0, 1, 0, 1], [0, 1, 2, 2]] = intrinsics[:4]
        return replace(self, K=K, distortion=np.append(intrinsics[4:], self.distortion[2:]))

    @property
    def apparent_zoom(self) -> float:
        """By how much the image seems resized since the calibration: 1, unless the principal point
        is off the middle by a like ratio along both axes.
        """
        if (self.K[:2, 2] <= 0).any():
            return 1.0
        x, y = np.log(np.array([self.width - 1, self.height - 1]) / 2 / self.K[:2, 2])
        return float(np.exp((x + y) / 2)) if abs(x - y) < min(abs(x + y), 0.15) else 1.0

    def lens_flow(self, normalized: Array) -> Array:
        """(n, 2, 6) derivatives, by the true `intrinsics`, of where it takes these points to be."""
        pixels, by_pixel = self.to_pixels(normalized), np.zeros((len(normalized), 2, 6))
        by_pixel[:, [0, 1], [0, 1]] = (pixels - self.K[:2, 2]) / self.K.diagonal()[:2]
        by_pixel[:, [0, 1], [2, 3]] = 1.0
        for k in (4, 5):  # in which the pixels are linear
            other = self.with_intrinsics(self.intrinsics + np.eye(6)[k])
            by_pixel[:, :, k] = other.to_pixels(normalized) - pixels
        (a, b), (c, d) = self.pixel_jacobians(normalized).transpose(1, 2, 0)
        inverses = (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
        return inverses @ by_pixel

    def to_pixels(self, normalized: Array) -> Array:
        """Where the lens images (n, 2) normalized coordinates."""
        # Written out because OpenCV's projection also computes Jacobians, at ten times the cost.
        x, y = normalized[:, 0], normalized[:, 1]
        r2 = x * x + y * y
        if self.model == "equidistant":
            radius = np.sqrt(np.maximum(r2, 1e-24))
            angle = np.arctan(radius)
            gain = angle / radius * np.polyval([*self.distortion[::-1], 1.0], angle**2)
            return self.to_pinhole_pixels(normalized * gain[:, None])
        k1, k2, p1, p2, k3 = (*self.distortion, 0.0)[:5]
        gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        bent_x = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        bent_y = y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        return self.to_pinhole_pixels(np.column_stack([bent_x, bent_y]))

    def to_pinhole_pixels(self, normalized: Array) -> Array:
        """Pixels of the same camera with no distortion."""
        return normalized @ self.K[:2, :2].T + self.K[:2, 2]

    def to_normalized(self, pixels: Array) -> Array:
        if len(pixels) == 0:
            return np.empty((0, 2))
        points = np.ascontiguousarray(pixels, np.float64).reshape(-1, 1, 2)
        if self.model == "equidistant":
            return cv2.fisheye.undistortPoints(points, self.K, self.distortion).reshape(-1, 2)
        normalized = _undistort_radtan(
            points, self.K, self.distortion, R=None, P=None, criteria=_UNTIL_CONVERGED
        )
        return normalized.reshape(-1, 2)

    def pixel_jacobians(self, normalized: Array) -> Array:
        """(n, 2, 2) derivatives of pixels by normalized coordinates."""
        step = 1e-6
        probes = normalized + step * np.array([[[0.0, 0]], [[1, 0]], [[0, 1]]])
        pixels = self.to_pixels(probes.reshape(-1, 2)).reshape(probes.shape)
        return np.ascontiguousarray((pixels[1:] - pixels[0]).transpose(1, 2, 0)) / step

    @cached_property
    def view_bounds(self) -> Array:
        """The lowest and highest normalized coordinates in the image, as (2, 2)."""
        grid = np.array([[u, v] for u in (0, 0.5, 1) for v in (0, 0.5, 1)])
        normalized = self.to_normalized(grid * [self.width - 1, self.height - 1])
        return np.clip([normalized.min(axis=0), normalized.max(axis=0)], -5.0, 5.0)


def to_rays(normalized: Array) -> Array:
    """Unit vectors along (n, 2) normalized coordinates."""
    rays = np.column_stack([normalized, np.ones(len(normalized))])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def down_angles(normalized: Array, gravity: Array) -> Array:
    """The image direction in which a thing at each place would fall; gravity is (3,) or (n, 3)."""
    fall = gravity[..., :2] - normalized * gravity[..., 2:]
    return np.arctan2(fall[:, 1], fall[:, 0])
