"""A pose from matches that descriptors found, with no help from a predicted pose."""

import math

import numpy as np

from .._types import Array
from ..config import Config
from ..geometry import (
    Camera,
    cross_rows,
    invert,
    plane_normals,
    points_along,
    project,
    shares_at_rays,
)
from ..messages import Evidence, LineMatches, MapAnswer, Matches, PointMatches
from .consensus import solve_robust_pose
from .optimal import solve_optimal_pose
from .problem import Pose

_STRONG_INLIER_FACTOR = 2.5  # times `min_inliers`
_LINE_WORTH = 0.7  # of a point: straight edges repeat more, and are placed in one direction only
_RIVAL_SHARE = 0.75
_CLEAR_MISS_THRESHOLDS = 4.0
_CELL_PX = 16


def _spread_count(pixels: Array) -> int:
    """Inliers that crowd into one small cell are one piece of evidence."""
    return len(np.unique((pixels // _CELL_PX) @ [1, 1 << 16]))


def _seen_places(lines: LineMatches, T_map_camera: Array) -> tuple[Array, Array]:
    """The shares of the way along each map line at which its segment ends, and the points there."""
    rays = (
        np.concatenate([lines.segments, np.ones((len(lines), 2, 1))], axis=2)
        @ T_map_camera[:3, :3].T
    )
    shares = shares_at_rays(lines.map_lines.ends, T_map_camera[None, :3, 3], rays)
    return shares, points_along(lines.map_lines.ends, np.clip(np.nan_to_num(shares), 0, 1))


def _map_error_covariance(T_map_camera: Array, points: PointMatches, lines: LineMatches) -> Array:
    """What the landmarks' own uncertainty adds to the pose's covariance."""
    R, centre = T_map_camera[:3, :3], T_map_camera[:3, 3]
    # Each inlier is two measurements of a place along a direction.
    by_pixel = R.T[None, :2] - project(points.positions, T_map_camera)[:, :, None] * R[:, 2]
    by_plane = np.repeat((plane_normals(lines.segments) @ R.T)[:, None], 2, axis=1)
    places = np.concatenate(
        [np.repeat(points.positions[:, None], 2, axis=1), _seen_places(lines, T_map_camera)[1]]
    )
    by_place = np.concatenate([by_pixel, by_plane]) / np.maximum((places - centre) @ R[:, 2:], 1e-3)
    by_pose = np.concatenate([-by_place, cross_rows(by_place, places - centre)], axis=2)
    gain = np.linalg.pinv(by_pose.reshape(-1, 6)).reshape(6, -1, 2).transpose(1, 0, 2) @ by_place
    covariances = np.concatenate([points.covariances, lines.map_lines.covariances])
    return (gain @ covariances @ gain.transpose(0, 2, 1)).sum(axis=0)


class DescribedSolver:
    def __init__(self, camera: Camera, config: Config) -> None:
        self._camera, self._config = camera, config

    def solve(self, matches: Matches) -> MapAnswer | None:
        least = self._config.min_inliers
        robust = self._consensus(matches, matches.points, matches.lines, least)
        if robust is None:
            return None
        points, lines = matches.points[robust.point_inliers], matches.lines[robust.line_inliers]
        shares = _seen_places(lines, invert(robust.T_camera_map))[0]
        lines = lines[(shares.max(axis=1) > 0) & (shares.min(axis=1) < 1)]  # on the line's extent
        worth = _spread_count(points.pixels) + _LINE_WORTH * len(lines)
        if worth < least or self._has_rival(matches, robust):
            return None
        pose = solve_optimal_pose(self._camera.K, *self._arrays(points, lines))
        if pose is None:
            return None
        T_map_camera = invert(pose.T_camera_map)
        squares = (self._point_misses_px(points, T_map_camera) / points.scales) ** 2
        return MapAnswer(
            matches.stamp_ns,
            evidence=Evidence.STRONG if worth >= _STRONG_INLIER_FACTOR * least else Evidence.WEAK,
            T_map_camera=T_map_camera,
            covariance=pose.covariance + _map_error_covariance(T_map_camera, points, lines),
            points=points,
            keypoint_sigma_px=math.sqrt((squares.sum() + 1) / max(2 * len(points) - 5, 1)),
            lines=lines,
        )

    def _arrays(
        self, points: PointMatches, lines: LineMatches
    ) -> tuple[Array, Array, Array, Array]:
        undistorted = self._camera.to_pinhole_pixels
        pixels = undistorted(self._camera.to_normalized(points.pixels))
        return pixels, points.positions, undistorted(lines.segments), lines.map_lines.ends

    def _consensus(
        self, matches: Matches, points: PointMatches, lines: LineMatches, least: int
    ) -> Pose | None:
        prediction = matches.prediction
        return solve_robust_pose(
            self._camera.K,
            *self._arrays(points, lines),
            gravity=prediction.gravity if np.isfinite(prediction.gravity).all() else None,
            gravity_sigma_deg=prediction.gravity_sigma_deg,
            max_error_px=self._config.max_error_px,
            min_inliers=least,
        )

    def _has_rival(self, matches: Matches, pose: Pose) -> bool:
        """Whether the matches that this pose rejects agree on another place almost as well."""
        T_map_camera, points, lines = invert(pose.T_camera_map), matches.points, matches.lines
        clear_miss_px = _CLEAR_MISS_THRESHOLDS * self._config.max_error_px
        offsets = _seen_places(lines, T_map_camera)[1] - T_map_camera[:3, 3]
        normals = plane_normals(lines.segments) @ T_map_camera[:3, :3].T
        sines = np.abs(offsets @ normals[:, :, None])[:, :, 0] / np.linalg.norm(offsets, axis=2)
        missed_points = points[~(self._point_misses_px(points, T_map_camera) < clear_miss_px)]
        missed_lines = lines[sines.max(axis=1) * self._camera.focal_px > clear_miss_px]
        least = math.ceil(_RIVAL_SHARE * (pose.point_inliers.sum() + pose.line_inliers.sum()))
        return self._consensus(matches, missed_points, missed_lines, least) is not None

    def _point_misses_px(self, points: PointMatches, T_map_camera: Array) -> Array:
        misses = project(points.positions, T_map_camera) - self._camera.to_normalized(points.pixels)
        return self._camera.focal_px * np.linalg.norm(misses, axis=1)
