"""The consensus that users get, against brute force."""

import itertools

import numpy as np
import pytest

from benchmarks.robust_solver import exhaustive_search
from vil_localizer.simulation.correspondences import random_problem
from vil_localizer.solvers import solve_robust_pose
from vil_localizer.solvers.consensus.judge import improve
from vil_localizer.solvers.consensus.robust import make_judge
from vil_localizer.solvers.consensus.strategy import MAX_PAIRS, make_level
from vil_localizer.solvers.consensus.tims import level_frame, level_problem
from vil_localizer.solvers.consensus.upright import solve_pair, solve_three_lines
from vil_localizer.solvers.problem import make_problem
from vil_localizer.solvers.reprojection import squared_errors


def most_by_brute_force(case):
    """The largest consensus of the poses from every pair, or with no points, every triple."""
    problem = make_problem(case.K, *case.matches.values(), 1000)
    level = level_problem(problem, level_frame(tuple(-case.gravity)), 0.0, 0.0)
    solver, size = (solve_pair, 2) if level.point_count else (solve_three_lines, 3)
    pose, most = np.empty((3, 4)), 0
    for sample in itertools.combinations(range(len(case.is_inlier)), size):
        for side in (1.0, -1.0) if size == 3 or sample[0] < level.point_count else ():
            if solver(level, *sample, side, pose):
                most = max(most, np.count_nonzero(squared_errors(problem, pose) <= 16))
    return most


def with_a_rival(seed, points, lines, winners, rivals):
    """Also returns the rival: a pose with the same gravity that other rows agree on."""
    rng = np.random.default_rng(seed)
    case = random_problem(seed, points, lines, noise_within_px=1.0)
    ranks, T_moved_map = rng.permutation(points + lines), np.diag([-1.0, -1, 1, 1])
    T_moved_map[:3, 3] = rng.normal(size=3)
    for kind, rank in (("points", ranks[:points]), ("lines", ranks[points:])):
        pixels, places = case.matches[f"{kind}2d"], case.matches[f"{kind}3d"]
        moved, wrong = rank < rivals, rank >= rivals + winners
        places[moved] = places[moved] @ T_moved_map[:3, :3].T + T_moved_map[:3, 3]
        pixels[wrong] = rng.uniform(0, [640, 480], pixels[wrong].shape)
    return case, (case.T_camera_map @ np.linalg.inv(T_moved_map))[:3]


def consensus_size(pose):
    return pose.point_inliers.sum() + pose.line_inliers.sum()


@pytest.mark.parametrize("options", [{}, {"min_inliers": 10}], ids=["default", "ten"])
@pytest.mark.parametrize(("points", "lines"), [(80, 0), (40, 30), (0, 26)])
def test_no_minimal_sample_has_a_larger_consensus(points, lines, options):
    for seed in range(8):
        case, _ = with_a_rival(seed, points, lines, 12, 11)
        pose = solve_robust_pose(case.K, **case.matches, gravity=case.gravity, **options)
        assert consensus_size(pose) >= most_by_brute_force(case) >= 12
        assert pose.search_is_complete


@pytest.mark.parametrize("min_inliers", [4, 10])
@pytest.mark.parametrize(
    ("points", "lines", "winners"),
    [(100, 0, 12), (300, 0, 41), (200, 0, 90), (60, 40, 21), (5, 60, 21), (0, 60, 21)],
)
def test_one_more_inlier_wins_after_sampling_met_only_the_rival(
    points, lines, winners, min_inliers
):
    for seed in range(20):
        case, rival = with_a_rival(seed, points, lines, winners, winners - 1)
        problem, sigma = make_problem(case.K, *case.matches.values(), 1000), np.radians(0.5)
        judge = make_judge(problem, tuple(-case.gravity), sigma, 4.0, min_inliers, 0.004)
        rival[:, 3] += rival[:, :3] @ problem.origin
        improve(judge, rival)
        assert judge.best_support[0] >= winners - 1
        assert exhaustive_search(judge, make_level(judge, sigma), MAX_PAIRS)
        assert judge.best_support[0] >= winners, seed


def test_a_search_too_dear_for_its_budget_is_left_out_and_the_pose_says_so():
    case = random_problem(0, 600, outlier_share=0.98)
    quick, sure = (
        solve_robust_pose(case.K, **case.matches, gravity=case.gravity, **options)
        for options in ({}, {"max_search_pairs": np.inf})
    )
    assert (quick.search_is_complete, sure.search_is_complete) == (False, True)
    assert case.is_solved_by(quick.T_camera_map)
    assert consensus_size(sure) >= consensus_size(quick)
    assert not solve_robust_pose(case.K, **random_problem(0, 30).matches).search_is_complete
