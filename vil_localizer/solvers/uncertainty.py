"""Turns a refined pose into the result, with its covariance, unless the pose is left free."""

import math

import numpy as np

from .._jit import kernel
from .._types import Array
from ..geometry import apply, cholesky, cross, multiply, norm, solve_lower, sub, unit
from .problem import Pose, Problem
from .refine import Normal, Weights, normal_equations
from .reprojection import space_point

# With noise of at least a pixel, a pose is free if it may turn by this many radians (one sigma),
# or shift by this share of its distance from the scene.
_FREE = 0.15
_PRIOR_SQUARES_PX2 = 1.0
_DISTANCE_SAMPLES = 32


def noise_variances(problem: Problem, normal: Normal) -> tuple[float, float]:
    """Pixel variances of points and of lines; a kind with few members borrows from the other."""
    n, m = problem.points.shape[1], problem.lines.shape[1]
    spare = max(2 * (n + m) - 6, 1)
    # Few residuals can be small by luck; this is the posterior mean under a weak prior.
    pooled = (normal.point_squares + normal.line_squares + _PRIOR_SQUARES_PX2) / max(spare - 1, 1)
    borrowed = 4.0
    return (
        (normal.point_squares + borrowed * pooled) / (spare * n / (n + m) + borrowed),
        (normal.line_squares + borrowed * pooled) / (spare * m / (n + m) + borrowed),
    )


@kernel
def map_covariance(information: Array, pose: Array) -> Array:
    """Invert a step's information, and turn it to the map's axes. NaN if it is singular."""
    factor, root, covariance = information.copy(), np.zeros((6, 6)), np.full((6, 6), np.nan)
    if cholesky(factor, len(factor)):
        for a in range(6):
            for b in range(3):
                root[a, a // 3 * 3 + b] = pose[b, a % 3]
            solve_lower(factor, root[a], len(factor))
        multiply(root, root.T.copy(), covariance)
    return covariance


@kernel
def _scene_distance(problem: Problem, pose: Array) -> float:
    """The geometric mean of a sample of distances from the camera."""
    points, lines = problem.points, problem.lines
    total, count = 0.0, 0
    for i in range(0, points.shape[1], points.shape[1] // _DISTANCE_SAMPLES + 1):
        total, count = total + math.log(norm(apply(pose, space_point(points, i, 0)))), count + 1
    for i in range(0, lines.shape[1], lines.shape[1] // _DISTANCE_SAMPLES + 1):
        A, B = apply(pose, space_point(lines, i, 0)), apply(pose, space_point(lines, i, 1))
        total, count = total + math.log(norm(cross(A, unit(sub(B, A))))), count + 1
    return math.exp(total / count)


def finished_pose(
    fitted: Problem, pose: Array, normal: Normal, weights: Weights, inliers: tuple[Array, Array]
) -> Pose | None:
    """`normal` holds the residuals of the `fitted` correspondences at `pose`."""
    point_variance, line_variance = noise_variances(fitted, normal)
    weights = Weights(1 / point_variance, 1 / line_variance, math.inf, weights.up, weights.gravity)
    covariance = map_covariance(normal_equations(fitted, pose, weights).information, pose)
    variances, limit = (
        covariance.diagonal().tolist(),
        _FREE**2 * min(max(point_variance, line_variance), 1.0),
    )
    if not (
        sum(variances[:3]) < limit * _scene_distance(fitted, pose) ** 2
        and sum(variances[3:]) < limit
    ):
        return None
    T_camera_map = np.eye(4)
    T_camera_map[:3] = pose
    T_camera_map[:3, 3] -= pose[:, :3] @ fitted.origin
    point_sigma = math.sqrt(point_variance) if fitted.points.size else math.nan
    line_sigma = math.sqrt(line_variance) if fitted.lines.size else math.nan
    return Pose(T_camera_map, covariance, *inliers, point_sigma, line_sigma)
