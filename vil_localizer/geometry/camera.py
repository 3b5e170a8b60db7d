"""A pinhole camera with radial-tangential or equidistant distortion."""

from dataclasses import dataclass, field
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
