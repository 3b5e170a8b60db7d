"""A pose from matches that descriptors found, with no help from a predicted pose."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from ..config import Config
from ..geometry import (
    Camera,
    Rig,
    chi2_limit,
    invert,
    plane_normals,
    points_along,
    pose_error,
    shares_at_rays,
    transform_points,
    with_error,
)
from ..messages import Evidence, LineMatches, MapAnswer, Matches, Needs, PointMatches, Prediction
from ..registration import Fit
from .consensus import solve_robust_pose
from .optimal import solve_optimal_pose
from .problem import Pose
from .warm_up import load_kernels

_STRONG_INLIER_FACTOR = 2.5  # times `min_inliers`
_LINE_WORTH = 0.7  # of a point: straight edges repeat more, and are placed in one direction only
_RIVAL_SHARE = 0.75
_LOOK_ALIKE_SHARE, _LOOK_ALIKE_FACTOR = 0.4, 2.0  # of the inliers, and times `min_inliers`
_CLEAR_MISS_THRESHOLDS = 4.0
_MAX_CONTENDERS = 4
_CELL_PX, _USUAL_AREA_PX2 = 16, 1024 * 384
# Among more matches, branch-and-bound runs only if sampling is unsure. On real keyframes the
# solver's default budget finds the same inliers, in up to three times as long.
KEYFRAME_SEARCH_PAIRS = 5000
_FALSE_DISAGREEMENT = 0.001
_KEYPOINT_SIGMA_RAD = 0.01


def _spread_count(pixels: Array, camera: Camera) -> int:
    """Inliers that crowd into one small cell are one piece of evidence."""
    cell_px = _CELL_PX * max(math.sqrt(camera.width * camera.height / _USUAL_AREA_PX2), 1.0)
    return len(np.unique((pixels // cell_px) @ [1, 1 << 16]))


def _seen_places(lines: LineMatches, T_map_camera: Array) -> tuple[Array, Array]:
    """The shares of the way along each map line at which its segment ends, and the points there."""
    rays = np.dstack([lines.segments, np.ones((len(lines), 2))]) @ T_map_camera[:3, :3].T
    shares = shares_at_rays(lines.map_lines.ends, T_map_camera[None, :3, 3], rays)
    return shares, points_along(lines.map_lines.ends, np.clip(np.nan_to_num(shares), 0, 1))


def _disagrees(answer: MapAnswer, prediction: Prediction) -> bool:
    error = pose_error(answer.T_map_camera, prediction.T_map_camera)
    chi2 = error @ np.linalg.solve(prediction.covariance + answer.covariance, error)
    return bool(chi2 > chi2_limit(6, _FALSE_DISAGREEMENT))


def _expected(matches: Matches, camera: Camera) -> Matches:
    """Only the points that lie where the predicted pose, with its uncertainty, would see them."""
    prediction, points = matches.prediction, matches.points
    local = transform_points(invert(prediction.T_map_camera), points.positions)
    distances = np.linalg.norm(local, axis=1)
    cosines = (camera.to_bearings(points.pixels) * local).sum(axis=1) / distances
    variances = prediction.covariance.diagonal()[3:].max() + _KEYPOINT_SIGMA_RAD**2
    variances += (prediction.position_sigma / distances) ** 2
    is_near = np.arccos(cosines.clip(-1, 1)) ** 2 < chi2_limit(2, _FALSE_DISAGREEMENT) * variances
    return replace(matches, points=points[is_near], lines=matches.lines[:0])


class DescribedSolver:
    def __init__(self, camera: Camera, config: Config) -> None:
        self._camera, self._config = camera, config

    def solve(self, matches: Matches, least_support: float = 1.0) -> Fit | None:
        least = math.ceil(least_support * self._config.min_inliers)
        robust = self._consensus(matches, matches.points, matches.lines, least)
        if robust is None:
            return None
        if not self._rival(matches, robust):
            return self._fit(matches, robust, least)
        if not matches.prediction.has_pose:
            return None
        # Among look-alikes, only the prediction can choose, so one answer is not enough.
        near = _expected(matches, self._camera)
        robust = self._consensus(near, near.points, near.lines, least)
        if robust is None or self._rival(near, robust):
            return None
        fit = self._fit(near, robust, least)
        if fit is None or _disagrees(fit.answer, matches.prediction):
            return None
        return Fit(replace(fit.answer, evidence=Evidence.WEAK), fit.support)

    def contenders(self, matches: Matches, least_support: float) -> list[Fit]:
        """The best fit and its rivals, however weak, for a caller who can tell them apart."""
        least = math.ceil(least_support * self._config.min_inliers)
        fits: list[Fit] = []
        robust = self._consensus(matches, matches.points, matches.lines, least)
        found = None if robust is None else (matches, robust)
        while found:
            if len(fits) == _MAX_CONTENDERS or (fit := self._fit(*found, 0)) is None:
                return []
            fits.append(fit)
            found = self._rival(*found)
        return fits

    def _fit(self, matches: Matches, robust: Pose, least: int) -> Fit | None:
        enough = self._config.min_inliers
        points, lines = matches.points[robust.point_inliers], matches.lines[robust.line_inliers]
        shares = _seen_places(lines, invert(robust.T_camera_map))[0]
        lines = lines[(shares.max(axis=1) > 0) & (shares.min(axis=1) < 1)]  # on the line's extent
        worth = _spread_count(points.pixels, self._camera) + _LINE_WORTH * len(lines)
        if worth < least:
            return None
        pose = solve_optimal_pose(
            **self._correspondences(points, lines),
            point_covariances=points.covariances,
            line_covariances=lines.map_lines.covariances,
            point_scales=points.scales,
        )
        if pose is None:
            return None
        T_map_camera = invert(pose.T_camera_map)
        squares = (self._point_misses_px(points, T_map_camera) / points.scales) ** 2
        answer = MapAnswer(
            matches.stamp_ns,
            evidence=Evidence.STRONG if worth >= _STRONG_INLIER_FACTOR * enough else Evidence.WEAK,
            T_map_camera=T_map_camera,
            covariance=pose.covariance,
            points=points,
            keypoint_sigma_px=math.sqrt((squares.sum() + 1) / max(2 * len(points) - 5, 1)),
            lines=lines,
            map_sigma=np.hypot(np.nan_to_num(matches.map_sigma), pose.shared_depth_sigmas),
        )
        return Fit(answer, worth / enough)

    def _max_error_px(self, matches: Matches) -> float:
        """The setting is for keypoints that are placed to a pixel."""
        scales = np.append(matches.points.scales, np.ones(len(matches.lines)))
        return self._config.max_error_px * float(scales.mean() if len(scales) else 1.0)

    def _correspondences(self, points: PointMatches, lines: LineMatches) -> dict[str, Any]:
        camera, undistorted = self._camera, self._camera.to_pinhole_pixels
        if camera.is_wide:
            seen = {"bearings": camera.to_bearings(points.pixels)}
        else:
            seen = {"points2d": undistorted(camera.to_normalized(points.pixels))}
        segments = {"lines2d": undistorted(lines.segments), "lines3d": lines.map_lines.ends}
        return {"K": camera.pinhole_K, "points3d": points.positions, **seen, **segments}

    def _consensus(
        self, matches: Matches, points: PointMatches, lines: LineMatches, least: int
    ) -> Pose | None:
        prediction = matches.prediction
        return solve_robust_pose(
            **self._correspondences(points, lines),
            gravity=prediction.gravity if np.isfinite(prediction.gravity).all() else None,
            gravity_sigma_deg=prediction.gravity_sigma_deg,
            max_error_px=self._max_error_px(matches),
            min_inliers=least,
            max_search_pairs=KEYFRAME_SEARCH_PAIRS,
        )

    def _rival(self, matches: Matches, pose: Pose) -> tuple[Matches, Pose] | None:
        """The matches that this pose rejects, if they agree on another pose almost as well."""
        T_map_camera, points, lines = invert(pose.T_camera_map), matches.points, matches.lines
        clear_miss_px = _CLEAR_MISS_THRESHOLDS * self._max_error_px(matches)
        offsets = _seen_places(lines, T_map_camera)[1] - T_map_camera[:3, 3]
        normals = plane_normals(lines.segments) @ T_map_camera[:3, :3].T
        sines = np.abs(offsets @ normals[:, :, None])[:, :, 0] / np.linalg.norm(offsets, axis=2)
        missed_points = points[~(self._point_misses_px(points, T_map_camera) < clear_miss_px)]
        missed_lines = lines[sines.max(axis=1) * self._camera.focal_px > clear_miss_px]
        count = pose.point_inliers.sum() + pose.line_inliers.sum()
        beyond_chance = max(
            _LOOK_ALIKE_SHARE * count, _LOOK_ALIKE_FACTOR * self._config.min_inliers
        )
        least = math.ceil(min(_RIVAL_SHARE * count, beyond_chance))
        rival = self._consensus(matches, missed_points, missed_lines, least)
        if rival is None:
            return None
        found = replace(matches, points=missed_points, lines=missed_lines), rival
        if rival.point_inliers.sum() + rival.line_inliers.sum() >= _RIVAL_SHARE * count:
            return found
        # Under other light, a look-alike can outdo the true place by more than that.
        centre = T_map_camera[:3, 3]
        seen = np.vstack(
            [points.positions[pose.point_inliers], *lines.map_lines.ends[pose.line_inliers]]
        )
        sight = np.median(np.linalg.norm(seen - centre, axis=1))
        return found if math.dist(invert(rival.T_camera_map)[:3, 3], centre) > sight else None

    def _point_misses_px(self, points: PointMatches, T_map_camera: Array) -> Array:
        local = transform_points(invert(T_map_camera), points.positions)
        return np.linalg.norm(self._camera.project(local) - points.pixels, axis=1)


class DescriptorLayer:
    """Points and described lines, whose matches do not depend on a prediction."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._found: Fit | None = None  # by the search that comes before any following

    @staticmethod
    def warm_up(needs: Needs | None) -> None:
        if needs is None or needs.keypoints or needs.segment_descriptors:
            load_kernels(with_lines=needs is None or needs.segment_descriptors)

    def has_candidates(self, matches: Matches) -> bool:
        return len(matches.points) + len(matches.lines) > 0

    def search(self, matches: Matches, rig: Rig, least_support: float) -> Fit | None:
        self._found = DescribedSolver(rig.lead, self._config).solve(matches, least_support)
        return self._found

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        """A consensus too small to stand alone counts if it agrees with the prediction."""
        if self._found is None:
            return None
        own, prediction = self._found.answer, matches.prediction
        if _disagrees(own, prediction):
            return None
        error = pose_error(own.T_map_camera, prediction.T_map_camera)
        gain = prediction.covariance @ np.linalg.inv(prediction.covariance + own.covariance)
        answer = replace(
            own,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=with_error(prediction.T_map_camera, gain @ error),
            covariance=gain @ own.covariance,
        )
        return Fit(answer, self._found.support)
