"""Turns a refined pose into the result, with its covariance, unless the pose is left free."""

import math

import numpy as np

from .._base import Array
from .._jit import kernel
from ..geometry import apply, cholesky, copy_matrix, cross, norm, scale, solve_lower, sub, unit, vec
from .problem import Problem
from .refine import Normal, Weights, normal_equations
from .reprojection import space_point

# With noise of at least a pixel, a pose is free if it may turn by this many radians (one sigma),
# or shift by this share of its distance from the scene.
_FREE = 0.15
_PRIOR_SQUARES_PX2 = 1.0
_DISTANCE_SAMPLES = 32


Finished = tuple[Array, Array, float, float]  # T_camera_map, its covariance, and the two sigmas


@kernel
def pooled_variances(
    point_squares: float, line_squares: float, point_redundancy: float, line_redundancy: float
) -> tuple[float, float]:
    """Pixel variances of points and of lines; a kind with few members borrows from the other."""
    # Few residuals can be small by luck; this is the posterior mean under a weak prior.
    redundancy = max(point_redundancy + line_redundancy - 1, 1.0)
    pooled = (point_squares + line_squares + _PRIOR_SQUARES_PX2) / redundancy
    borrowed = 4.0
    return (
        (point_squares + borrowed * pooled) / (point_redundancy + borrowed),
        (line_squares + borrowed * pooled) / (line_redundancy + borrowed),
    )


@kernel
def noise_variances(problem: Problem, normal: Normal) -> tuple[float, float]:
    """`pooled_variances` for an exact map, where every residual is pixel noise."""
    n, m = problem.points.shape[1], problem.lines.shape[1]
    spare = max(2 * (n + m) - 6, 1)
    return pooled_variances(
        normal.point_squares, normal.line_squares, spare * n / (n + m), spare * m / (n + m)
    )


@kernel
def map_covariance(information: Array, pose: Array) -> Array:
    """Invert a step's information, and turn it to the map's axes. NaN if it is singular."""
    factor, root, covariance = information.copy(), np.zeros((6, 6)), np.empty((6, 6))
    is_regular = cholesky(factor, len(factor))
    for a in range(6):
        for b in range(3):
            root[a, a // 3 * 3 + b] = pose[b, a % 3]
        solve_lower(factor, root[a], len(factor))
        for b in range(a + 1):
            total = 0.0 if is_regular else np.nan
            for k in range(6):
                total += root[a, k] * root[b, k]
            covariance[a, b] = covariance[b, a] = total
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


@kernel
def result_unless_free(
    fitted: Problem, pose: Array, information: Array, variances: tuple[float, float], noise: float
) -> Finished | None:
    """The test of freedom is made as if the covariance were divided by `noise`."""
    C, limit = map_covariance(information, pose), _FREE**2 * noise
    of_position, of_rotation = C[0, 0] + C[1, 1] + C[2, 2], C[3, 3] + C[4, 4] + C[5, 5]
    if not (of_position < limit * _scene_distance(fitted, pose) ** 2 and of_rotation < limit):
        return None
    T = np.zeros((4, 4))
    copy_matrix(pose, T)
    T[0, 3], T[1, 3], T[2, 3] = apply(pose, scale(vec(fitted.origin), -1.0))
    T[3, 3] = 1.0
    point_sigma = math.sqrt(variances[0]) if fitted.points.size else math.nan
    line_sigma = math.sqrt(variances[1]) if fitted.lines.size else math.nan
    return T, C, point_sigma, line_sigma


@kernel
def finished(fitted: Problem, pose: Array, normal: Normal, weights: Weights) -> Finished | None:
    """For an exact map. `normal` holds the residuals of the `fitted` correspondences at `pose`."""
    variances = noise_variances(fitted, normal)
    weights = Weights(1 / variances[0], 1 / variances[1], math.inf, weights.up, weights.gravity)
    information = normal_equations(fitted, pose, weights).information
    noise = min(max(variances[0], variances[1]), 1.0)
    return result_unless_free(fitted, pose, information, variances, noise)
