import numpy as np
import pytest

from support import numeric_jacobian
from vil_localizer.errors import InputError
from vil_localizer.geometry import invert
from vil_localizer.simulation.correspondences import random_problem
from vil_localizer.solvers import solve_optimal_pose
from vil_localizer.solvers.optimal.stated_errors import stated_errors
from vil_localizer.solvers.optimal.uncertain_map import UncertainMapFit
from vil_localizer.solvers.problem import make_problem


def in_noisy_map(seed, points, lines):
    """A problem, its matches with half of the landmarks about 5 cm off, and their covariances."""
    case, rng = random_problem(seed, points, lines, noise_within_px=1), np.random.default_rng(seed)
    roots = rng.normal(0, 0.03, (points + lines, 3, 3))
    roots[::2] *= 0.01
    errors = (roots @ rng.normal(size=(len(roots), 3, 2))).transpose(0, 2, 1)
    matches = dict(case.matches)
    matches["points3d"] = matches["points3d"] + errors[:points, 0]
    matches["lines3d"] = matches["lines3d"] + errors[points:]
    covariances = roots @ roots.transpose(0, 2, 1)
    stated = {"point_covariances": covariances[:points], "line_covariances": covariances[points:]}
    return case, matches, stated


@pytest.mark.parametrize(("points", "lines"), [(60, 0), (0, 60), (30, 30)])
def test_the_landmarks_covariances_sharpen_the_pose_and_its_covariance_is_honest(points, lines):
    nees, weighted, plain = [], [], []
    for seed in range(40):
        case, matches, stated = in_noisy_map(seed, points, lines)
        pose = solve_optimal_pose(case.K, **matches, **stated)
        error = case.error(pose.T_camera_map)
        nees.append(error @ np.linalg.solve(pose.covariance, error))
        weighted.append(error)
        plain.append(case.error(solve_optimal_pose(case.K, **matches).T_camera_map))
    assert 4 < np.mean(nees) < 9
    assert np.linalg.norm(weighted) < 0.5 * np.linalg.norm(plain)


def test_the_gradient_includes_how_the_weights_change_with_the_pose():
    case, matches, stated = in_noisy_map(0, 20, 0)
    problem = make_problem(case.K, *matches.values(), 100)
    pose = case.T_camera_map[:3].copy()
    pose[:, 3] += pose[:, :3] @ problem.origin
    errors = stated_errors(problem, *stated.values(), np.linspace(1, 2, 20))
    fit = UncertainMapFit(problem, errors, pose, (0.25, 0.25))
    slope = numeric_jacobian(lambda step: np.array([fit.moved(step).cost]), 6)[0]
    information, gradient = fit.equations
    miss = gradient + slope / 2
    assert miss @ np.linalg.solve(information, miss) < 0.03**2  # in sigmas of the pose


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"point_covariances": np.zeros((9, 3, 3))}, "has 9 rows for 10"),
        ({"point_covariances": np.tile(-np.eye(3), (10, 1, 1))}, "positive semidefinite in row 0"),
        ({"point_covariances": np.tile(np.tri(3), (10, 1, 1))}, "not symmetric"),
        ({"line_covariances": np.full((2, 3, 3), np.nan)}, "NaN"),
        ({"point_scales": np.arange(10)}, "not positive in row 0"),
    ],
)
def test_impossible_errors_are_named(stated, message):
    case = random_problem(0, 10, 2)
    with pytest.raises(InputError, match=message):
        solve_optimal_pose(case.K, **case.matches, **stated)


def test_errors_of_depth_do_not_pass_for_relief_on_a_narrow_flat_patch():
    """The survey saw the wall from the origin, and the camera stands 1.5 m beside it."""
    K, rng, nees = np.diag([450.0, 450, 1]), np.random.default_rng(0), []
    centre = np.array([1.5, 0, 0])
    for _ in range(30):
        wall = rng.uniform([-0.3, -0.3, 5], [0.3, 0.3, 5], (80, 3))
        pixels = 450 * (wall - centre)[:, :2] / 5 + rng.normal(0, 1.5, (80, 2))
        errors = 0.025 * wall
        mapped, covariances = (
            wall + errors * rng.normal(size=(80, 1)),
            errors[:, None] * errors[:, :, None],
        )
        if pose := solve_optimal_pose(K, pixels, mapped, point_covariances=covariances):
            miss = invert(pose.T_camera_map)[:3, 3] - centre
            nees.append(miss[0] ** 2 / pose.covariance[0, 0])
    assert len(nees) >= 15
    assert np.mean(nees) < 3
