"""The pose with the largest consensus among correspondences that are mostly wrong."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, Vec3
from ..._jit import inline_kernel, kernel
from ...errors import InputError
from ...geometry import copy_matrix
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
from ..uncertainty import Finished, finished
from .judge import Judge, alike_groups, inliers_of
from .significance import chance_densities, is_significant, least_telling_support
from .strategy import BOUND_SIGMAS, find_consensus, leans_on_gravity, tilt_error

_MIN_GRAVITY_SIGMA_DEG = 0.01
_MAX_TILT_SURPRISE = math.radians(20)
_FINAL_ROUNDS = 3


def _up_from(gravity: ArrayLike) -> Vec3:
    x, y, z = checked_array(gravity, "gravity", (3,)).tolist()
    length = math.hypot(x, y, z)
    if length < 1e-9:
        raise InputError("gravity is the zero vector; give None when it is unknown")
    return -x / length, -y / length, -z / length


@kernel
def _single(table: Array) -> Array:
    single = np.empty(table.shape, np.float32)
    copy_matrix(table, single)
    return single


@kernel
def make_judge(
    problem: Problem,
    up: Vec3,
    tilt_sigma: float,
    max_error_px: float,
    min_inliers: int,
    max_false_alarms: float,
) -> Judge:
    """`tilt_sigma` is in radians, and infinite if the search is not to lean on gravity."""
    tilt_px = abs(problem.K[0, 0]) * tilt_sigma
    pixel_weight = (BOUND_SIGMAS / max_error_px) ** 2
    telling = least_telling_support(problem, 0.4 * max_error_px, tilt_px, max_false_alarms)
    groups, best_score = alike_groups(problem), np.empty(1)
    best_score[0] = -np.inf
    return Judge(
        problem=problem,
        single_points=_single(problem.points),
        single_lines=_single(problem.lines),
        keypoint_groups=groups[0],
        landmark_groups=groups[1],
        weights=Weights(pixel_weight, pixel_weight, math.inf, up, 1 / tilt_sigma**2),
        max_error_px=max_error_px,
        loose_px=2 * max_error_px + (tilt_px if leans_on_gravity(tilt_sigma) else 0.0),
        min_support=max(min_inliers, telling),
        max_false_alarms=max_false_alarms,
        best_pose=np.zeros((3, 4)),
        best_support=np.zeros(1, np.int64),
        best_score=best_score,
    )


@inline_kernel
def _beats_chance(judge: Judge, inliers: Array, errors: Array, tilt_sigma: float) -> bool:
    problem, chances = judge.problem, np.empty(len(inliers))
    of_points, of_lines = chance_densities(
        problem, judge.best_pose, judge.keypoint_groups, judge.max_error_px
    )
    for k in range(len(inliers)):
        density = of_points if inliers[k] < problem.points.shape[1] else of_lines
        chances[k] = density * max(errors[inliers[k]], 1e-12)
    tilt_px = problem.K[0, 0] * max(tilt_sigma, 0.5 * tilt_error(judge))
    tilt_chance = max(of_points, of_lines) * tilt_px**2
    return is_significant(len(errors), chances, tilt_chance, judge.max_false_alarms)


@kernel
def _are_equal(a: Array, b: Array) -> bool:
    same = 0
    for k in range(min(len(a), len(b))):
        same += a[k] == b[k]
    return same == len(a) == len(b)


@inline_kernel
def final_pose(judge: Judge, tilt_sigma: float, is_inlier: Array) -> Finished | None:
    """Least squares on the best consensus, if that can be trusted. It marks the inliers."""
    problem, pose, rounds = judge.problem, judge.best_pose, 0
    if judge.best_support[0] == 0:
        return None
    inliers = inliers_of(judge, squared_errors(problem, pose), judge.max_error_px)
    while True:
        fitted_members, fitted, rounds = inliers, subproblem(problem, inliers), rounds + 1
        normal = refine(fitted, pose, judge.weights, 10)
        errors = squared_errors(problem, pose)
        inliers = inliers_of(judge, errors, judge.max_error_px)
        if len(inliers) < judge.min_support:
            return None
        if rounds == _FINAL_ROUNDS or _are_equal(inliers, fitted_members):
            break
    defies_gravity = tilt_error(judge) > _MAX_TILT_SURPRISE + BOUND_SIGMAS * tilt_sigma
    if defies_gravity or not _beats_chance(judge, inliers, errors, tilt_sigma):
        return None
    for i in inliers:
        is_inlier[i] = True
    return finished(fitted, pose, normal, judge.weights)


@kernel
def _solve(
    tables: tuple[Array, Array, Array, Array],
    up: Vec3,
    tilt_sigma: float,
    max_error_px: float,
    min_inliers: int,
    max_false_alarms: float,
    max_search_pairs: int,
    is_inlier: Array,
) -> tuple[Finished | None, bool]:
    """One call, with no named tuple in it: each of those costs as much as a step of the solver."""
    problem = Problem(*tables)
    judge = make_judge(problem, up, tilt_sigma, max_error_px, min_inliers, max_false_alarms)
    can_win = judge.min_support <= size_of(problem)
    is_complete = can_win and find_consensus(judge, tilt_sigma, max_search_pairs)
    return final_pose(judge, tilt_sigma, is_inlier), is_complete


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
    up, tilt_sigma = (0.0, 0.0, 0.0), math.inf
    if gravity is not None:
        if not gravity_sigma_deg >= 0:
            raise InputError(f"gravity_sigma_deg must be zero or more, not {gravity_sigma_deg}")
        up = _up_from(gravity)
        tilt_sigma = math.radians(max(gravity_sigma_deg, _MIN_GRAVITY_SIGMA_DEG))
    n, m = problem.points.shape[1], problem.lines.shape[1]
    if n + m < max(min_inliers, 4):
        return None
    limits = float(max_error_px), int(min_inliers), float(max_false_alarms)
    pairs = int(min(max_search_pairs, MAX_ROBUST_CORRESPONDENCES**4))
    is_inlier = np.zeros(n + m, bool)
    found, is_complete = _solve(problem[:], up, tilt_sigma, *limits, pairs, is_inlier)
    return found and Pose(*found[:2], is_inlier[:n], is_inlier[n:], *found[2:], is_complete)
