import inspect
import math
from pathlib import Path

import numpy as np
import pytest

from benchmarks.robust_solver import worst_real_errors_deg
from vil_localizer.errors import InputError
from vil_localizer.simulation.correspondences import random_problem
from vil_localizer.solvers import MAX_ROBUST_CORRESPONDENCES, solve_optimal_pose, solve_robust_pose
from vil_localizer.solvers.described import KEYFRAME_SEARCH_PAIRS

UTM = (691_000.0, 5_334_000.0, 520.0)


def solve(problem, **options):
    return solve_robust_pose(
        problem.K, **problem.matches, **{"gravity": problem.gravity, **options}
    )


def success_rate(problems, **options):
    poses = [solve(problem, **options) for problem in problems]
    return np.mean(
        [p.is_solved_by(s and s.T_camera_map) for p, s in zip(problems, poses, strict=True)]
    )


@pytest.mark.parametrize(
    ("points", "lines", "share", "trials", "least"),
    [
        (200, 0, 0.5, 30, 1.0),
        (50, 0, 0.9, 100, 0.97),
        (25, 25, 0.9, 100, 0.93),
        (0, 50, 0.8, 50, 0.95),
        (1000, 0, 0.99, 10, 0.9),
    ],
)
@pytest.mark.parametrize("offset", [(0, 0, 0), UTM], ids=["local", "utm"])
def test_finds_the_pose_among_outliers(points, lines, share, trials, least, offset):
    problems = [
        random_problem(s, points, lines, outlier_share=share, offset=offset) for s in range(trials)
    ]
    assert success_rate(problems) >= least


@pytest.mark.parametrize(("points", "lines"), [(40, 0), (20, 20), (2, 38), (0, 40)])
def test_works_without_gravity(points, lines):
    problems = [random_problem(s, points, lines, outlier_share=0.6) for s in range(20)]
    assert success_rate(problems, gravity=None) == 1


@pytest.mark.parametrize(("actual", "declared", "share"), [(1, 1, 0.8), (5, 5, 0.6), (5, 0.5, 0.6)])
def test_tolerates_inexact_gravity(actual, declared, share):
    problems = [
        random_problem(s, 50, outlier_share=share, gravity_sigma_deg=actual) for s in range(40)
    ]
    assert success_rate(problems, gravity_sigma_deg=declared) >= 0.95


def test_refuses_a_pose_that_defies_gravity():
    problem = random_problem(0, 50)
    assert solve(problem, gravity=-problem.gravity) is None


@pytest.mark.parametrize(("points", "lines"), [(50, 0), (25, 25), (0, 50)])
def test_pure_outliers_give_none(points, lines):
    poses = [solve(random_problem(s, points, lines, outlier_share=1)) for s in range(200)]
    assert sum(pose is not None for pose in poses) <= 2


def test_a_laxer_significance_level_accepts_hard_problems_without_gravity():
    problems = [random_problem(s, 50, outlier_share=0.9) for s in range(10)]
    assert success_rate(problems, gravity=None) <= 0.2
    assert success_rate(problems, gravity=None, max_false_alarms=np.inf) >= 0.8


def test_a_stricter_significance_level_refuses_a_small_consensus_only():
    small, large = (random_problem(0, 50, outlier_share=share) for share in (0.9, 0.5))
    assert solve(small) is not None
    assert solve(small, max_false_alarms=1e-12) is None
    assert solve(large, max_false_alarms=1e-12) is not None


@pytest.mark.parametrize("level", [0, -1, np.nan])
def test_a_significance_level_must_be_positive(level):
    with pytest.raises(InputError, match="max_false_alarms must be positive"):
        solve(random_problem(0, 9), max_false_alarms=level)


@pytest.mark.parametrize("pairs", [-1, np.nan])
def test_a_search_budget_must_not_be_negative(pairs):
    with pytest.raises(InputError, match="max_search_pairs must be zero or more"):
        solve(random_problem(0, 9), max_search_pairs=pairs)


def test_crowded_keypoints_do_not_make_a_consensus():
    problem = random_problem(0, 200, outlier_share=1)
    problem.matches["points2d"][:60] = np.random.default_rng(0).normal(300, 3, (60, 2))
    assert solve(problem) is None


def test_inliers_are_the_true_ones_and_repeat_exactly():
    problem = random_problem(3, 60, 40, outlier_share=0.7)
    first, second = solve(problem), solve(problem)
    assert np.array_equal(np.append(first.point_inliers, first.line_inliers), problem.is_inlier)
    assert np.array_equal(first.T_camera_map, second.T_camera_map)


def test_candidates_for_one_keypoint_count_once():
    true, decoy = random_problem(1, 12), random_problem(2, 6)
    jitter = np.random.default_rng(0).normal(size=(30, 3)) * 1e-3
    points2d = np.vstack([true.matches["points2d"], np.tile(decoy.matches["points2d"], (5, 1))])
    points3d = np.vstack(
        [true.matches["points3d"], np.tile(decoy.matches["points3d"], (5, 1)) + jitter]
    )
    pose = solve_robust_pose(true.K, points2d, points3d)
    assert true.is_solved_by(pose.T_camera_map)
    assert pose.point_inliers.sum() == 12


def test_a_yaw_shared_by_many_small_groups_does_not_win():
    """Groups that agree on yaw but not on position have the most consistent pairs."""
    problem = random_problem(5, 6 + 8 * 5, noise_within_px=0.5)
    places = problem.matches["points3d"]
    places[6:] = places[6:] * [-1, -1, 1] + np.repeat(
        np.random.default_rng(0).normal(size=(8, 3)) * 3, 5, axis=0
    )
    assert problem.is_solved_by(solve(problem).T_camera_map)


@pytest.mark.parametrize("solver", [solve_robust_pose, solve_optimal_pose])
def test_geometry_that_leaves_the_pose_free_gives_none(solver):
    rng, K = np.random.default_rng(0), random_problem(0, 1).K

    def seen(places):
        return (places @ K.T)[..., :2] / places[..., 2:] + rng.normal(
            size=(*places.shape[:-1], 2)
        ) * 0.3

    collinear = np.array([0.2, 0.1, 4]) + np.linspace(-1, 1, 30)[:, None] * [1, 0.5, 0.4]
    parallel = rng.uniform([-1, -1, 3], [1, 1, 6], (30, 1, 3)) + np.array([[0, 0, 0], [0.1, 1, 0]])
    assert solver(K, points2d=seen(collinear), points3d=collinear) is None
    assert solver(K, lines2d=seen(parallel), lines3d=parallel) is None
    assert solver(K, points2d=np.ones((30, 2)), points3d=np.ones((30, 3))) is None
    assert solver(K, **random_problem(0, 3).matches) is None
    assert solver(K) is None


@pytest.mark.parametrize("solver", [solve_robust_pose, solve_optimal_pose])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points2d": np.full((9, 2), np.nan)}, "points2d has a NaN"),
        ({"points3d": np.zeros((9, 2))}, r"points3d has shape \(9, 2\); expected \(n, 3\)"),
        ({"points3d": np.zeros((8, 3))}, "9 rows but points3d has 8"),
        ({"points3d": None}, "given together"),
        ({"lines2d": np.zeros((4, 4))}, "lines2d has shape"),
        ({"lines3d": np.ones((4, 2, 3))}, "same point for both ends"),
        ({"K": np.ones((3, 3))}, "upper triangular"),
        ({"K": "camera"}, "not an array of numbers"),
    ],
)
def test_bad_input_is_named(solver, change, cause):
    problem = random_problem(0, 9, 4)
    with pytest.raises(InputError, match=cause):
        solver(**{"K": problem.K, **problem.matches, **change})


def test_too_many_correspondences_are_refused():
    with pytest.raises(InputError, match="limit of 20000"):
        solve(random_problem(0, MAX_ROBUST_CORRESPONDENCES + 1))


def test_every_real_view_with_most_matches_shuffled(data):
    assert len(list((data / "vgg").glob("*.npz"))) == 17
    assert worst_real_errors_deg(data).max() < 0.1


def test_the_docs_give_the_search_budgets_of_the_code():
    page = (Path(__file__).parents[2] / "docs/solvers.md").read_text()
    default = inspect.signature(solve_robust_pose).parameters["max_search_pairs"].default
    for caller, pairs in (("by default", default), ("map building", KEYFRAME_SEARCH_PAIRS)):
        alone, in_four_groups = math.isqrt(2 * pairs), math.isqrt(8 * pairs)
        assert f"{caller} | {pairs:,} | {alone} correspondences | {in_four_groups} |" in page
