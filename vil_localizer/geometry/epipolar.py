"""The rotation between two frames, from the planes that their common rays span."""

import numpy as np

from .._base import Array
from .camera import Camera
from .rotations import exp_rotation
from .transforms import cross_rows

_MIN_TRACKS = 12
_MAX_STEPS, _SETTLED = 12, 2e-4
_REWEIGHTINGS = 3


class FramePair:
    """Rays are in the IMU's axes. `R` takes the second frame's to the first's, and unknowns turn
    it further by `by_unknowns` times themselves.
    """

    def __init__(self, camera: Camera, before_px: Array, after_px: Array) -> None:
        R_imu_camera, self.focal_px = camera.T_imu_camera[:3, :3], camera.focal_px
        self.before = camera.to_bearings(before_px) @ R_imu_camera.T
        self.after = camera.to_bearings(after_px) @ R_imu_camera.T
        self.R: Array = np.eye(3)
        self.by_unknowns: Array = np.eye(3)

    @property
    def has_enough_tracks(self) -> bool:
        return len(self.before) >= _MIN_TRACKS

    @property
    def motion_px(self) -> float:
        """Of the median track."""
        return self.focal_px * float(np.median(np.linalg.norm(self.after - self.before, axis=1)))

    def rotation(self, unknowns: Array) -> Array:
        return exp_rotation(self.by_unknowns @ unknowns) @ self.R

    def _planes(self, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        """The turned rays, the planes' normals, their weights, and the axes of their spread."""
        turned = self.after @ self.rotation(unknowns).T
        normals = cross_rows(self.before, turned)
        # A wrong track has a long normal, and would take the direction of travel with it.
        squares = (normals**2).sum(axis=1)
        weights = 1 / (squares + np.median(squares) + 1e-18)
        for _ in range(_REWEIGHTINGS):
            axes = np.linalg.eigh(normals.T * weights @ normals)[1]
            weights = 1 / (1 + (self.focal_px * normals @ axes[:, 0]) ** 2)
        return turned, normals, weights, axes

    def epipolar_fit(self, unknowns: Array) -> tuple[Array, Array]:
        """The direction of travel, which all epipolar planes contain, and each plane's miss."""
        _, normals, weights, axes = self._planes(unknowns)
        forward = (cross_rows(axes[:, 0], self.before) * normals).sum(axis=1)
        direction = -axes[:, 0] if weights @ forward < 0 else axes[:, 0]
        return direction, normals @ direction

    def normal_equations(self, unknowns: Array) -> tuple[Array, Array]:
        """Of the misses in pixels under a Cauchy loss, with the direction free to follow."""
        turned, normals, weights, axes = self._planes(unknowns)
        J = cross_rows(turned, cross_rows(axes[:, 0], self.before)) @ self.by_unknowns
        rows = self.focal_px * np.hstack([J, normals @ axes])
        H = rows.T * weights @ rows  # over the unknowns, the miss, and two turns of the direction
        H = H[:4, :4] - H[:4, 4:] @ np.linalg.solve(H[4:, 4:] + 1e-9 * np.eye(2), H[4:, :4])
        return H[:3, :3], H[:3, 3]


def fit_unknowns(pairs: list[FramePair], sigma: float) -> tuple[Array, Array]:
    """The three unknowns that the pairs share, under a prior, and their information on them."""
    unknowns, prior = np.zeros(3), np.eye(3) / sigma**2
    for _ in range(_MAX_STEPS):
        H, gradient = map(sum, zip(*(p.normal_equations(unknowns) for p in pairs), strict=True))
        step = -np.linalg.solve(H + prior, gradient + prior @ unknowns)
        unknowns = unknowns + step
        if np.abs(step).max() < _SETTLED:
            break
    return unknowns, np.asarray(H)
