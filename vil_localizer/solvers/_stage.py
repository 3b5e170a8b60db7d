"""The pose solver stage: a keyframe's candidate matches in, a verified pose out."""

import math

import numpy as np

from .._types import Array
from ..config import Config
from ..geometry import Camera
from ..geometry._transforms import invert, skew, transform_points
from ..messages import MapAnswer, Matches, PointMatches
from . import _warm_up
from ._optimal import solve_optimal_pose
from ._problem import Pose
from ._robust import solve_robust_pose

_RIVAL_SHARE = 0.75
_CLEAR_MISS_THRESHOLDS = 4.0
_CELL_PX = 16


def _spread_count(pixels: Array) -> int:
    """Inliers that crowd into one small cell are one piece of evidence."""
    return len(np.unique((pixels // _CELL_PX) @ [1, 1 << 16]))


class PoseSolver:
    def __init__(self, camera: Camera, config: Config) -> None:
        self._camera, self._config = camera, config

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        _warm_up.warm_up()

    def solve(self, matches: Matches) -> MapAnswer:
        no_pose = MapAnswer(matches.stamp_ns)
        points = matches.points
        pixels = self._camera.to_pinhole_pixels(self._camera.to_normalized(points.pixels))
        everything = np.ones(len(points), bool)
        robust = self._consensus(matches, pixels, everything, self._config.min_inliers)
        if robust is None:
            return no_pose
        inliers = points.select(robust.point_inliers)
        if _spread_count(inliers.pixels) < self._config.min_inliers:
            return no_pose
        if self._has_rival(matches, pixels, robust):
            return no_pose
        pose = solve_optimal_pose(self._camera.K, pixels[robust.point_inliers], inliers.positions)
        if pose is None:
            return no_pose
        covariance = pose.covariance + self._landmark_covariance(pose.T_camera_map, inliers)
        T_map_camera = invert(pose.T_camera_map)
        misses = self._misses_px(pose, inliers.positions, pixels[robust.point_inliers])
        sigma_px = math.sqrt(((misses / inliers.scales) ** 2).sum() / (2 * len(inliers) - 6))
        return MapAnswer(
            matches.stamp_ns, inliers, T_map_camera, covariance, sigma_px, matches.map_sigma
        )

    def _consensus(self, matches: Matches, pixels: Array, rows: Array, least: int) -> Pose | None:
        return solve_robust_pose(
            self._camera.K,
            pixels[rows],
            matches.points.positions[rows],
            gravity=matches.gravity if np.isfinite(matches.gravity).all() else None,
            gravity_sigma_deg=matches.gravity_sigma_deg,
            max_error_px=self._config.max_error_px,
            min_inliers=least,
        )

    def _has_rival(self, matches: Matches, pixels: Array, pose: Pose) -> bool:
        """Whether the matches that this pose rejects agree on another place almost as well."""
        misses = self._misses_px(pose, matches.points.positions, pixels)
        rejected = misses > _CLEAR_MISS_THRESHOLDS * self._config.max_error_px
        least = math.ceil(_RIVAL_SHARE * pose.point_inliers.sum())
        return self._consensus(matches, pixels, rejected, least) is not None

    def _misses_px(self, pose: Pose, positions: Array, pixels: Array) -> Array:
        local = transform_points(pose.T_camera_map, positions)
        projected = self._camera.to_pinhole_pixels(local[:, :2] / np.maximum(local[:, 2:], 1e-6))
        return np.linalg.norm(projected - pixels, axis=1)

    @staticmethod
    def _landmark_covariance(T_camera_map: Array, inliers: PointMatches) -> Array:
        """What the landmarks' own uncertainty adds to the pose's covariance."""
        R, local = T_camera_map[:3, :3], transform_points(T_camera_map, inliers.positions)
        rows = R[None, :2] - (local[:, :2] / local[:, 2:])[:, :, None] * R[2]
        by_point = rows / local[:, 2, None, None]
        levers = np.array([skew(offset) for offset in local @ R])
        by_pose = np.concatenate([-by_point, by_point @ levers], axis=2)
        gain = (
            np.linalg.pinv(by_pose.reshape(-1, 6)).reshape(6, -1, 2).transpose(1, 0, 2) @ by_point
        )
        return (gain @ inliers.covariances @ gain.transpose(0, 2, 1)).sum(axis=0)
