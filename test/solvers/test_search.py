"""The parts of the exhaustive search, each against brute force."""

import itertools
import math

import numpy as np
import pytest

from benchmarks.robust_solver import exhaustive_search
from vil_localizer.geometry.transforms import invert, nearest_yaw
from vil_localizer.simulation.correspondences import random_problem
from vil_localizer.solvers.consensus.crowds import consistent_arcs
from vil_localizer.solvers.consensus.polynomial import roots_within_one
from vil_localizer.solvers.consensus.robust import make_judge
from vil_localizer.solvers.consensus.strategy import MAX_PAIRS
from vil_localizer.solvers.consensus.three import MAX_SOLUTIONS, solve_three
from vil_localizer.solvers.consensus.tims import (
    LINE_ANCHOR,
    level_frame,
    level_problem,
)
from vil_localizer.solvers.consensus.upright import solve_pair
from vil_localizer.solvers.consensus.voting import Boxes, depth_ranges, position_boxes, vote
from vil_localizer.solvers.consensus.yaw_search import yaw_modes
from vil_localizer.solvers.planes import plane_table
from vil_localizer.solvers.problem import make_problem
from vil_localizer.solvers.reprojection import squared_errors


def up_of(case):
    return tuple((-case.gravity).tolist())


def prepared(case, tilt_error=0.0):
    problem = make_problem(case.K, *case.matches.values(), 1000)
    return problem, level_problem(problem, level_frame(up_of(case)), 4 / 800, tilt_error)


@pytest.mark.parametrize("seed", range(20))
def test_bounds_hold_for_noise_and_tilt_at_their_limits(seed):
    case = random_problem(seed, 15, 15, noise_within_px=4.0, gravity_sigma_deg=1.0)
    tilt = math.acos(-case.gravity @ case.T_camera_map[:3, 2])
    problem, level = prepared(case, tilt)
    yaw = nearest_yaw(level.R_level_camera @ case.T_camera_map[:3, :3])
    arcs = consistent_arcs(level, 0, 15, 0)
    hit = np.flatnonzero((arcs.low <= yaw) & (yaw <= arcs.high))
    assert len({(arcs.anchors[k], arcs.partners[k]) for k in hit}) == 15 * 14 // 2 + 15
    boxes = position_boxes(level, depth_ranges(level, arcs, hit, (0, 15), yaw, 0.0, 2), yaw, 0.0)
    centre = invert(case.T_camera_map)[:3, 3] - problem.origin
    assert len(boxes.pairs) >= 15 * 14 // 2 + 15 * 15
    assert ((boxes.low <= centre) & (centre <= boxes.high)).all()


@pytest.mark.parametrize(("points", "lines"), [(60, 0), (45, 15)])
def test_a_consensus_at_the_limits_outlasts_the_dropping_of_lonely_partners(points, lines):
    kept = offered = 0
    for seed in range(300):
        noise = {"noise_within_px": 4.0, "gravity_sigma_deg": 1.0}
        case = random_problem(seed, points, lines, outlier_share=0.85, **noise)
        _, level = prepared(case, math.acos(-case.gravity @ case.T_camera_map[:3, 2]))
        yaw = nearest_yaw(level.R_level_camera @ case.T_camera_map[:3, :3])
        arcs = consistent_arcs(level, 0, points, int(case.is_inlier.sum()))
        anchor, *partners = np.flatnonzero(case.is_inlier[:points])
        hit = (arcs.anchors == anchor) & (arcs.low <= yaw) & (yaw <= arcs.high)
        assert set(arcs.partners[hit]) >= set(partners), seed
        kept += len(arcs.low)
        offered += len(consistent_arcs(level, 0, points, 0).low)
    assert kept < 0.3 * offered


@pytest.mark.parametrize("seed", range(5))
def test_branch_and_bound_keeps_exactly_the_intervals_that_reach_the_need(seed):
    _, level = prepared(random_problem(seed, 20, 8, outlier_share=0.75), 0.02)
    arcs, width, expected = consistent_arcs(level, 0, 20, 0), 2 * math.pi / 64, {}
    for low in -math.pi + width * np.arange(64):
        hit = (arcs.low <= low + width) & (arcs.high >= low)
        partners = {
            a: len(set(arcs.partners[hit & (arcs.anchors == a)])) for a in range(LINE_ANCHOR, 20)
        }
        bound = 1 + partners.pop(LINE_ANCHOR) + max(partners.values())
        if bound >= 5:
            expected[round(low + width / 2, 6)] = bound
    modes = yaw_modes(arcs, 5, 6)
    assert 0 < len(expected) < 64
    assert dict(zip(modes.yaws.round(6), modes.bounds, strict=True)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_voting_finds_the_most_supported_place(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(0, 1, (14, 3))
    boxes = Boxes(
        low,
        low + rng.uniform(0.2, 0.7, (14, 3)),
        np.column_stack([np.zeros(14, int), rng.integers(1, 12, 14)]),
    )
    inside = (
        ((boxes.low <= c) & (c <= boxes.high)).all(axis=1)
        for c in map(np.array, itertools.product(*low.T))
    )
    most = max(len(set(boxes.pairs[rows].ravel())) for rows in inside)
    winners, votes = vote(boxes, np.arange(14), 2, np.arange(12), np.zeros(13, np.int64))
    assert votes == most == len(set(boxes.pairs[winners].ravel()))


@pytest.mark.parametrize(("points", "lines"), [(30, 0), (15, 15), (0, 30)])
def test_the_search_alone_does_as_well_as_trying_every_pair(points, lines):
    for seed in range(25):
        case, sigma = random_problem(seed, points, lines, outlier_share=0.8), math.radians(0.1)
        problem, level = prepared(case, 2.5 * sigma)
        pose, most = np.empty((3, 4)), 6
        for i, j, side in itertools.product(range(points), range(points + lines), (1.0, -1.0)):
            if i < j and solve_pair(level, i, j, side, pose):
                most = max(most, (squared_errors(problem, pose) <= 16).sum())
        judge = make_judge(problem, up_of(case), sigma, 4.0, 4, 0.004)
        assert exhaustive_search(judge, level, MAX_PAIRS)
        assert judge.best_support[0] >= most
        T_camera_map = np.vstack([judge.best_pose, [0, 0, 0, 1]])
        T_camera_map[:3, 3] -= T_camera_map[:3, :3] @ problem.origin
        assert case.is_solved_by(T_camera_map)


@pytest.mark.parametrize(
    ("points", "max_pairs"), [(200, 1000), (100, 6000)], ids=["pairs", "boxes"]
)
def test_a_search_that_a_cap_ends_says_so(points, max_pairs):
    """100 points have only 4950 pairs."""
    case = random_problem(0, points, outlier_share=1)
    problem, level = prepared(case, 0.02)
    judge = make_judge(problem, up_of(case), 0.01, 4.0, 4, 0.004)
    assert not exhaustive_search(judge, level, max_pairs)
    assert exhaustive_search(judge, level, MAX_PAIRS)


@pytest.mark.parametrize("points", [0, 1, 2, 3])
def test_any_three_correspondences_yield_the_true_pose(points):
    for seed in range(50):
        case = random_problem(seed, points, 3 - points, noise_within_px=0.0)
        problem, poses = prepared(case)[0], np.empty((MAX_SOLUTIONS, 3, 4))
        count = solve_three(plane_table(problem), np.arange(3), points, poses)
        assert (
            min(np.abs(pose[:, :3] - case.T_camera_map[:3, :3]).max() for pose in poses[:count])
            < 1e-5
        )


def test_polynomial_roots_match_numpy():
    for coefficients in np.random.default_rng(0).normal(size=(200, 9)):
        roots = np.roots(coefficients[::-1])
        expected = np.sort(roots[(roots.imag == 0) & (abs(roots) < 1)].real)
        np.testing.assert_allclose(roots_within_one(coefficients), expected, atol=1e-7)
