"""The statistically optimal pose from correspondences that are all right (Zeng et al. 2024)."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ...errors import InputError
from ..problem import (
    MAX_OPTIMAL_CORRESPONDENCES,
    Pose,
    Problem,
    checked_array,
    make_problem,
    subproblem,
)
from ..refine import Normal, normal_equations, plain_weights, refine
from ..reprojection import squared_errors
from ..uncertainty import Finished, finished, map_covariance, noise_variances, result_unless_free
from .dlt import linear_estimate
from .multistart import starting_poses
from .stated_errors import StatedErrors, stated_errors
from .uncertain_map import Variances, fit_in_uncertain_map

_MIN_CORRESPONDENCES = 4  # three leave up to eight poses
_MAX_STEPS = 30
_MAX_MULTISTART_SIZE = 500
_MIN_SHARE_IN_FRONT = 0.9
_MAX_NOISE_RAD = 0.1
_AMBIGUOUS_CHI2 = 2.0


def _faces_scene(problem: Problem, pose: Array) -> bool:
    errors = squared_errors(problem, pose)
    return int(np.count_nonzero(errors < np.inf)) >= _MIN_SHARE_IN_FRONT * len(errors)


def _from_dlt(problem: Problem) -> tuple[Array, Normal] | None:
    """Zeng's two steps. In a large problem the first Gauss-Newton step already converges."""
    estimate = linear_estimate(problem)
    if estimate is None:
        return None
    variances = [v for v in estimate[1:] if not math.isnan(v)]
    sigmas = [math.sqrt(v + 1e-6) for v in variances]
    weights = plain_weights(*sigmas) if len(sigmas) == 2 else plain_weights()
    normal = refine(problem, estimate.pose, weights, _MAX_STEPS)
    # A wrong minimum leaves far more residual than the noise that the DLT saw.
    explained = min(noise_variances(problem, normal)) < 4 * max(variances) + 1
    return (estimate.pose, normal) if explained and _faces_scene(problem, estimate.pose) else None


def _from_many_starts(problem: Problem) -> tuple[Array, Normal] | None:
    size = problem.points.shape[1] + problem.lines.shape[1]
    sample = subproblem(problem, np.arange(0, size, size // _MAX_MULTISTART_SIZE + 1))
    minima = []
    for pose in starting_poses(sample):
        if np.isfinite(squared_errors(sample, pose)).mean() > 0.5:
            cost = refine(sample, pose, plain_weights(), _MAX_STEPS).cost
            if _faces_scene(sample, pose):
                minima.append((cost, pose))
    if not minima:
        return None
    cost, best = min(minima, key=lambda minimum: minimum[0])
    variance = cost / (2 * min(size, _MAX_MULTISTART_SIZE) - 6) + 1e-12
    for rival_cost, rival in minima:
        is_other_pose = np.vdot(rival[:, :3], best[:, :3]) < 1 + 2 * math.cos(math.radians(3))
        if is_other_pose and rival_cost - cost < _AMBIGUOUS_CHI2 * variance:
            return None
    return best, refine(problem, best, plain_weights(), _MAX_STEPS)


def _pose(problem: Problem, found: Finished | None) -> Pose | None:
    points, lines = np.ones(problem.points.shape[1], bool), np.ones(problem.lines.shape[1], bool)
    return found and Pose(*found[:2], points, lines, *found[2:])


def _in_uncertain_map(
    problem: Problem, stated: StatedErrors, start: Array, variances: Variances
) -> Pose | None:
    try:
        fit = fit_in_uncertain_map(problem, stated, start, variances)
        covariance = map_covariance(fit.information(), fit.pose)
    except np.linalg.LinAlgError:
        return None
    found = result_unless_free(problem, fit.pose, fit.equations[0], fit.variances, 1.0)
    pose = _pose(problem, found)
    if pose is None or not np.isfinite(covariance).all() or not _faces_scene(problem, fit.pose):
        return None
    return replace(pose, covariance=covariance, shared_depth_sigmas=fit.shared_depth_sigmas())


def solve_optimal_pose(
    K: ArrayLike,
    points2d: ArrayLike | None = None,
    points3d: ArrayLike | None = None,
    lines2d: ArrayLike | None = None,
    lines3d: ArrayLike | None = None,
    *,
    bearings: ArrayLike | None = None,
    point_covariances: ArrayLike | None = None,
    line_covariances: ArrayLike | None = None,
    point_scales: ArrayLike | None = None,
) -> Pose | None:
    """The maximum-likelihood pose and its covariance, for correspondences with no outliers.

    Shapes: K (3, 3); points2d (n, 2) and lines2d (m, 2, 2) in undistorted pixels; points3d (n, 3);
    lines3d (m, 2, 3). Returns None if no pose fits, two fit equally, or the pose is left free.

    For a wide lens, (n, 3) `bearings` of any direction stand in for points2d. A point's error in
    pixels is then its angle times K[0, 0].

    The map is exact unless (n, 3, 3) `point_covariances` or (m, 3, 3) `line_covariances` say
    otherwise; a line's is that of a point on it. (n,) `point_scales` multiply the keypoints'
    noise, whose level is always estimated. With any of these three, the loss is robust, and the
    pose's covariance includes the map's errors.
    """
    limit = MAX_OPTIMAL_CORRESPONDENCES
    problem = make_problem(K, points2d, points3d, lines2d, lines3d, limit, bearings)
    stated = stated_errors(problem, point_covariances, line_covariances, point_scales)
    n, m = problem.points.shape[1], problem.lines.shape[1]
    if n + m < _MIN_CORRESPONDENCES:
        return None
    fit = _from_dlt(problem) or _from_many_starts(problem)
    if fit is None:
        return None
    pose, normal = fit
    variances = noise_variances(problem, normal)
    sigmas = [math.sqrt(variance) for variance in variances]
    if not max(sigmas) < _MAX_NOISE_RAD * abs(problem.K[0, 0]):
        return None
    if stated:
        return _in_uncertain_map(problem, stated, pose, variances)
    if n and m:
        normal = refine(problem, pose, plain_weights(*sigmas), _MAX_STEPS)
    return _pose(problem, finished(problem, pose, normal, plain_weights()))


def cramer_rao_bound(
    K: ArrayLike,
    T_camera_map: ArrayLike,
    points2d: ArrayLike | None = None,
    points3d: ArrayLike | None = None,
    lines2d: ArrayLike | None = None,
    lines3d: ArrayLike | None = None,
    *,
    point_sigma_px: float = 1.0,
    line_sigma_px: float = 1.0,
) -> Array:
    """The least covariance that an unbiased estimator can have, ordered as `Pose.covariance`.

    Give the true pose and noise-free pixels. All NaN if the geometry leaves the pose free.
    """
    problem = make_problem(K, points2d, points3d, lines2d, lines3d, MAX_OPTIMAL_CORRESPONDENCES)
    if not (0 < point_sigma_px < math.inf and 0 < line_sigma_px < math.inf):
        raise InputError("point_sigma_px and line_sigma_px must be positive and finite")
    pose = checked_array(T_camera_map, "T_camera_map", (4, 4))[:3].copy()
    pose[:, 3] += pose[:, :3] @ problem.origin
    weights = plain_weights(float(point_sigma_px), float(line_sigma_px))
    return map_covariance(normal_equations(problem, pose, weights).information, pose)
