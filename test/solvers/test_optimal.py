import numpy as np
import pytest

from benchmarks.peers import poselib_refinement
from support import numeric_jacobian
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.simulation.correspondences import random_problem
from vil_localizer.solvers import cramer_rao_bound, solve_optimal_pose
from vil_localizer.solvers.optimal.dlt import linear_estimate
from vil_localizer.solvers.problem import make_problem
from vil_localizer.solvers.refine import linearize

SKEWED = np.array([[800.0, 60, 320], [0, 700, 240], [0, 0, 1]])
KINDS = [(150, 0), (0, 150), (75, 75)]


def internal(case):
    return make_problem(case.K, *case.matches.values(), 10**6)


def test_jacobian_matches_finite_differences():
    problem = internal(case := random_problem(0, 6, 6, noise_within_px=30, K=SKEWED))
    pose = np.column_stack(
        [case.T_camera_map[:3, :3], case.T_camera_map[:3] @ [*problem.origin, 1]]
    )

    def residuals(step):
        moved = exp_rotation(step[3:]) @ pose
        moved[:, 3] += step[:3]
        return linearize(problem, moved)[6]

    np.testing.assert_allclose(
        linearize(problem, pose)[:6].T, numeric_jacobian(residuals, 6), atol=1e-4
    )


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("points", "lines"), [*KINDS, (4, 0), (0, 5), (2, 3), (11, 17), (40, 3)])
def test_exact_data_gives_the_exact_pose(points, lines, planar):
    for seed in range(10):
        case = random_problem(
            seed, points, lines, noise_within_px=0, planar=planar, K=SKEWED, offset=(7e5, 5e6, 0)
        )
        pose = solve_optimal_pose(case.K, **case.matches)
        assert np.abs(case.error(pose.T_camera_map)).max() < 1e-4


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("points", "lines"), KINDS)
def test_error_meets_the_bound_and_the_covariance_says_so(points, lines, planar):
    against_bound, against_own = [], []
    for seed in range(150):
        case = random_problem(seed, points, lines, sigma_px=(2.0, 6.0), planar=planar)
        pose = solve_optimal_pose(case.K, **case.matches)
        bound = cramer_rao_bound(
            case.K, case.T_camera_map, **case.exact_matches, point_sigma_px=2, line_sigma_px=6
        )
        error = case.error(pose.T_camera_map)
        against_bound.append(error @ np.linalg.solve(bound, error))
        against_own.append(error @ np.linalg.solve(pose.covariance, error))
    assert 5.1 < np.mean(against_bound) < 7
    assert 5.1 < np.mean(against_own) < 7


def test_noise_of_points_and_lines_is_estimated_apart():
    case = random_problem(0, 4000, 4000, sigma_px=(2.0, 7.0), K=SKEWED)
    estimate, pose = linear_estimate(internal(case)), solve_optimal_pose(case.K, **case.matches)
    np.testing.assert_allclose(np.sqrt(estimate[1:]), [2, 7], rtol=0.04)
    np.testing.assert_allclose([pose.point_sigma_px, pose.line_sigma_px], [2, 7], rtol=0.04)


@pytest.mark.parametrize(("points", "lines"), [(20_000, 0), (0, 20_000), (10_000, 10_000)])
def test_eliminating_the_bias_removes_the_systematic_error(points, lines):
    errors = {True: [], False: []}
    for seed in range(8):
        problem = internal(case := random_problem(seed, points, lines, sigma_px=(30.0, 30.0)))
        for eliminate, found in errors.items():
            truth = case.T_camera_map[:3] @ [*problem.origin, 1]
            found.append(linear_estimate(problem, eliminate).pose[:, 3] - truth)
    with_bias, without = (np.linalg.norm(np.mean(errors[key], axis=0)) for key in (False, True))
    assert with_bias > 3 * without


def test_agrees_with_poselib():
    case = random_problem(0, 100, sigma_px=(2.0, 2.0))
    ours = solve_optimal_pose(case.K, **case.matches).T_camera_map
    np.testing.assert_allclose(ours, poselib_refinement(case), atol=1e-4)


def test_unrelated_correspondences_give_none():
    case = random_problem(0, 60, outlier_share=1)
    assert solve_optimal_pose(case.K, **case.matches) is None
