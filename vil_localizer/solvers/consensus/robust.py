"""The pose with the largest consensus among correspondences that are mostly wrong."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array
from ...errors import InputError
from ..problem import (
    MAX_ROBUST_CORRESPONDENCES,
    Pose,
    Problem,
    checked_array,
    make_problem,
    size_of,
    subproblem,
)
from ..refine import Weights, refine
from ..reprojection import squared_errors
from ..uncertainty import finished_pose
from .judge import Judge, alike_groups, inliers_of
from .significance import chance_densities, is_significant, least_telling_support
from .strategy import BOUND_SIGMAS, find_consensus, leans_on_gravity, tilt_error

_MIN_GRAVITY_SIGMA_DEG = 0.01
_MAX_TILT_SURPRISE = math.radians(20)
_FINAL_ROUNDS = 3


def _up_from(gravity: ArrayLike) -> Array:
    down = checked_array(gravity, "gravity", (3,))
    length = math.hypot(*down)
    if length < 1e-9:
        raise InputError("gravity is the zero vector; give None when it is unknown")
    return down / -length


def make_judge(
    problem: Problem,
    up: Array | None,
    tilt_sigma: float,
    max_error_px: float,
    min_inliers: int,
    max_false_alarms: float,
) -> Judge:
    """`tilt_sigma` is in radians, and infinite if the search is not to lean on gravity."""
    tilt_px = abs(problem.K[0, 0]) * tilt_sigma
    pixel_weight = (BOUND_SIGMAS / max_error_px) ** 2
    x, y, z = (0.0, 0.0, 0.0) if up is None else up.tolist()
    weights = Weights(pixel_weight, pixel_weight, math.inf, (x, y, z), tilt_sigma**-2)
    loose_px = 2 * max_error_px + (tilt_px if leans_on_gravity(tilt_sigma) else 0.0)
    telling = least_telling_support(problem, 0.4 * max_error_px, tilt_px, max_false_alarms)
    keypoint_groups, landmark_groups = alike_groups(problem)
    return Judge(
        problem=problem,
        single_points=problem.points.astype(np.float32),
        single_lines=problem.lines.astype(np.float32),
        keypoint_groups=keypoint_groups,
        landmark_groups=landmark_groups,
        weights=weights,
        max_error_px=max_error_px,
        loose_px=loose_px,
        min_support=max(min_inliers, telling),
        max_false_alarms=max_false_alarms,
        best_pose=np.zeros((3, 4)),
        best_support=np.zeros(1, np.int64),
        best_score=np.full(1, -np.inf),
    )


def _beats_chance(judge: Judge, inliers: Array, errors: Array, tilt_sigma: float) -> bool:
    problem, n = judge.problem, judge.problem.points.shape[1]
    densities = chance_densities(
        problem, judge.best_pose, judge.keypoint_groups, judge.max_error_px
    )
    chances = np.where(inliers < n, *densities) * np.maximum(errors[inliers], 1e-12)
    tilt_chance = max(densities) * (problem.K[0, 0] * max(tilt_sigma, 0.5 * tilt_error(judge))) ** 2
    return is_significant(len(errors), np.sort(chances), tilt_chance, judge.max_false_alarms)


def final_pose(judge: Judge, tilt_sigma: float) -> Pose | None:
    """Least squares on the best consensus, if that can be trusted."""
    problem, pose = judge.problem, judge.best_pose
    if judge.best_support[0] == 0:
        return None
    inliers = inliers_of(judge, squared_errors(problem, pose), judge.max_error_px)
    for _ in range(_FINAL_ROUNDS):
        fitted_members, fitted = inliers, subproblem(problem, inliers)
        normal = refine(fitted, pose, judge.weights, 10)
        errors = squared_errors(problem, pose)
        inliers = inliers_of(judge, errors, judge.max_error_px)
        if len(inliers) < judge.min_support:
            return None
        if np.array_equal(inliers, fitted_members):
            break
    defies_gravity = tilt_error(judge) > _MAX_TILT_SURPRISE + BOUND_SIGMAS * tilt_sigma
    if defies_gravity or not _beats_chance(judge, inliers, errors, tilt_sigma):
        return None
    mask, n = np.zeros(len(errors), bool), problem.points.shape[1]
    mask[inliers] = True
    return finished_pose(fitted, pose, normal, judge.weights, (mask[:n], mask[n:]))


def solve_robust_pose(
    K: ArrayLike,
    points2d: ArrayLike | None = None,
    points3d: ArrayLike | None = None,
    lines2d: ArrayLike | None = None,
    lines3d: ArrayLike | None = None,
    *,
    bearings: ArrayLike | None = None,
    gravity: ArrayLike | None = None,
    gravity_sigma_deg: float = 0.5,
    max_error_px: float = 4.0,
    min_inliers: int = 4,
    max_false_alarms: float = 0.004,
    max_search_pairs: float = 40_000,
) -> Pose | None:
    """The pose that the most correspondences agree with. The same input gives the same output.

    Shapes are those of `solve_optimal_pose`. `gravity` points down in the camera frame, and the
    map is z-up. Rows that repeat a keypoint or a landmark count once. Returns None if the
    consensus is under `min_inliers`, is no better than chance, or leaves the pose free.

    `max_false_alarms` is the significance level: how many consensus sets as good may be expected
    among the same features paired at random. Infinity turns the test off.

    With gravity, branch-and-bound looks for a larger consensus than sampling found, unless sampling
    is confident and that would take over `max_search_pairs` pairs. Infinity lifts every such cap.
    """
    limit = MAX_ROBUST_CORRESPONDENCES
    problem = make_problem(K, points2d, points3d, lines2d, lines3d, limit, bearings)
    if not 0 < max_error_px < math.inf:
        raise InputError(f"max_error_px must be positive and finite, not {max_error_px}")
    if not max_false_alarms > 0:
        raise InputError(f"max_false_alarms must be positive, not {max_false_alarms}")
    if not max_search_pairs >= 0:
        raise InputError(f"max_search_pairs must be zero or more, not {max_search_pairs}")
    up, tilt_sigma = None, math.inf
    if gravity is not None:
        if not gravity_sigma_deg >= 0:
            raise InputError(f"gravity_sigma_deg must be zero or more, not {gravity_sigma_deg}")
        up = _up_from(gravity)
        tilt_sigma = math.radians(max(gravity_sigma_deg, _MIN_GRAVITY_SIGMA_DEG))
    if size_of(problem) < max(min_inliers, 4):
        return None
    judge = make_judge(
        problem, up, tilt_sigma, float(max_error_px), int(min_inliers), float(max_false_alarms)
    )
    if judge.min_support > size_of(problem):
        return None
    pairs = int(min(max_search_pairs, MAX_ROBUST_CORRESPONDENCES**4))
    is_complete = find_consensus(judge, tilt_sigma, pairs)
    pose = final_pose(judge, tilt_sigma)
    return pose and replace(pose, search_is_complete=is_complete)
