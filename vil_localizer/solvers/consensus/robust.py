"""The pose with the largest consensus among correspondences that are mostly wrong."""

import math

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
from .sampling import sample_freely, sample_upright
from .search import search
from .significance import (
    MAX_LOG_FALSE_ALARMS,
    chance_densities,
    least_false_alarms,
    least_telling_support,
)
from .tims import Level, level_frame, level_problem

_MAX_USEFUL_GRAVITY_SIGMA_DEG = 2.5  # beyond it, sampling three correspondences does better
_TILT_SIGMAS = 2.5
_MIN_GRAVITY_SIGMA_DEG = 0.01
_SIGMAS_IN_THRESHOLD = 3.0
# The warm start's samples, as a share of all pairs. Where a small consensus can count, the search
# is the quicker way to be sure; from seven up, sampling is.
_WARM_START_SHARES = (0.1, 0.4)
_LARGE_SUPPORT = 7
_MAX_PAIRS = 2_000_000
_MAX_FREE_SAMPLES = 50_000
_SAMPLES_AGAINST_BAD_GRAVITY = (
    100  # enough for an easy problem whose gravity is worse than declared
)
_MAX_TILT_SURPRISE = math.radians(20)
_FINAL_ROUNDS = 3


def _up_from(gravity: ArrayLike) -> Array:
    down = checked_array(gravity, "gravity", (3,))
    length = math.hypot(*down)
    if length < 1e-9:
        raise InputError("gravity is the zero vector; give None when it is unknown")
    return down / -length


def make_judge(
    problem: Problem, up: Array | None, tilt_sigma: float, max_error_px: float, min_inliers: int
) -> Judge:
    """`tilt_sigma` is in radians, and infinite if the search is not to lean on gravity."""
    tilt_px = abs(problem.K[0, 0]) * tilt_sigma
    pixel_weight = (_SIGMAS_IN_THRESHOLD / max_error_px) ** 2
    x, y, z = (0.0, 0.0, 0.0) if up is None else up.tolist()
    weights = Weights(pixel_weight, pixel_weight, math.inf, (x, y, z), tilt_sigma**-2)
    loose_px = 2 * max_error_px + (tilt_px if _leans_on_gravity(tilt_sigma) else 0.0)
    least = max(min_inliers, least_telling_support(problem, 0.4 * max_error_px, tilt_px))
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
        min_support=least,
        best_pose=np.zeros((3, 4)),
        best_support=np.zeros(1, np.int64),
        best_score=np.full(1, -np.inf),
    )


def _leans_on_gravity(tilt_sigma: float) -> bool:
    return tilt_sigma <= math.radians(_MAX_USEFUL_GRAVITY_SIGMA_DEG)


def make_level(judge: Judge, tilt_sigma: float) -> Level:
    K, R_level_camera = judge.problem.K, level_frame(np.array(judge.weights.up))
    ray_error = judge.max_error_px / min(abs(K[0, 0]), abs(K[1, 1]))
    return level_problem(judge.problem, R_level_camera, ray_error, _TILT_SIGMAS * tilt_sigma)


def _tilt_error(judge: Judge) -> float:
    return math.dist(judge.best_pose[:, 2], judge.weights.up)


def _find_consensus(judge: Judge, tilt_sigma: float) -> None:
    if not _leans_on_gravity(tilt_sigma):
        sample_freely(judge, _MAX_FREE_SAMPLES)
        return
    level, size = make_level(judge, tilt_sigma), len(judge.keypoint_groups)
    share = _WARM_START_SHARES[judge.min_support >= _LARGE_SUPPORT]
    budget = int(share * min(size * size / 2, _MAX_PAIRS)) + 30
    if not sample_upright(judge, level, budget):
        search(judge, level, _MAX_PAIRS)
    if judge.best_support[0] == 0 or _tilt_error(judge) > _TILT_SIGMAS * tilt_sigma:
        sample_freely(judge, _SAMPLES_AGAINST_BAD_GRAVITY)


def _beats_chance(judge: Judge, inliers: Array, errors: Array, tilt_sigma: float) -> bool:
    problem, n = judge.problem, judge.problem.points.shape[1]
    densities = chance_densities(
        problem, judge.best_pose, judge.keypoint_groups, judge.max_error_px
    )
    chances = np.where(inliers < n, *densities) * np.maximum(errors[inliers], 1e-12)
    tilt_chance = (
        max(densities) * (problem.K[0, 0] * max(tilt_sigma, 0.5 * _tilt_error(judge))) ** 2
    )
    return least_false_alarms(len(errors), chances, tilt_chance) <= MAX_LOG_FALSE_ALARMS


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
    defies_gravity = _tilt_error(judge) > _MAX_TILT_SURPRISE + _TILT_SIGMAS * tilt_sigma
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
    gravity: ArrayLike | None = None,
    gravity_sigma_deg: float = 0.5,
    max_error_px: float = 4.0,
    min_inliers: int = 4,
) -> Pose | None:
    """The pose that the most correspondences agree with. The same input gives the same output.

    Shapes are those of `solve_optimal_pose`. `gravity` points down in the camera frame, and the
    map is z-up. Rows that repeat a keypoint or a landmark count once. Returns None if the
    consensus is under `min_inliers`, is no better than chance, or leaves the pose free.
    """
    problem = make_problem(K, points2d, points3d, lines2d, lines3d, MAX_ROBUST_CORRESPONDENCES)
    if not 0 < max_error_px < math.inf:
        raise InputError(f"max_error_px must be positive and finite, not {max_error_px}")
    up, tilt_sigma = None, math.inf
    if gravity is not None:
        if not gravity_sigma_deg >= 0:
            raise InputError(f"gravity_sigma_deg must be zero or more, not {gravity_sigma_deg}")
        up = _up_from(gravity)
        tilt_sigma = math.radians(max(gravity_sigma_deg, _MIN_GRAVITY_SIGMA_DEG))
    if size_of(problem) < max(min_inliers, 4):
        return None
    judge = make_judge(problem, up, tilt_sigma, float(max_error_px), int(min_inliers))
    if judge.min_support > size_of(problem):
        return None
    _find_consensus(judge, tilt_sigma)
    return final_pose(judge, tilt_sigma)
