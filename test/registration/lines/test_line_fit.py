import numpy as np
import pytest

from vil_localizer.geometry import exp_rotation, make_transform, project, with_error
from vil_localizer.messages import MapLines
from vil_localizer.registration.hypotheses import PLAUSIBLE_CHI2, Gaussian
from vil_localizer.registration.lines import Picture
from vil_localizer.registration.lines.adjustment import LineAdjustment, LineFit
from vil_localizer.registration.lines.pairing import pair_lines

BOUNDS = np.array([[-1.0, -0.7], [1.0, 0.7]])
TRUTH = make_transform(exp_rotation(np.array([0.4, -1.0, 2.0])), np.array([3.0, -2, 1]))
SPREAD = np.diag(np.repeat([0.06, 0.015], 3) ** 2)


@pytest.fixture(scope="module")
def problem():
    """Twenty lines, whose middle parts are seen with noise, among as many segments of texture."""
    rng = np.random.default_rng(0)
    middles = rng.uniform([-1.5, -1, 3.5], [1.5, 1, 6], (20, 1, 3))
    halves = rng.normal(0, [0.7, 0.7, 0.2], (20, 1, 3)) * [[-1], [1]]
    ends, seen = ((middles + share * halves) @ TRUTH[:3, :3].T + TRUTH[:3, 3] for share in (1, 0.7))
    texture = rng.uniform(-0.5, 0.5, (20, 1, 2)) + rng.normal(0, 0.05, (20, 2, 2))
    segments = np.concatenate([project(seen, TRUTH) + rng.normal(0, 1e-3, (20, 2, 2)), texture])
    lines = MapLines(np.arange(20), ends, np.tile(0.01**2 * np.eye(3), (20, 1, 1)))
    return LineAdjustment(Picture(segments, BOUNDS, 450.0), lines, Gaussian(TRUTH, 25 * SPREAD))


def test_the_gradient_is_that_of_the_cost(problem):
    """It leaves out only the slow change of each pair's overlap and sigma."""
    fit = LineFit(problem, with_error(TRUTH, np.array([8, -5, 9, 1, 1, -2]) * 1e-3))
    slopes = [(fit.moved(-step).cost - fit.moved(step).cost) / 4e-6 for step in 1e-6 * np.eye(6)]
    information, gradient = fit.equations
    miss = gradient - slopes
    assert miss @ fit.covariance @ miss < 0.01 * gradient @ np.linalg.solve(information, gradient)


def test_the_cost_has_no_jump_where_pairs_come_and_go(problem):
    def largest_change(count):
        steps = np.linspace(0, 1, count)[:, None] * [0.3, 0.2, -0.2, 0.1, -0.1, 0.1]
        costs = [LineFit(problem, with_error(TRUTH, step)).cost for step in steps]
        return np.abs(np.diff(costs, 2)).max()

    assert largest_change(2000) < 0.1 * largest_change(500)


def test_every_start_reaches_one_minimum(problem):
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(6), SPREAD, 10)
    first, *others = (problem.minima([with_error(TRUTH, e)], SPREAD)[0] for e in errors)
    assert first.chi2(TRUTH) < PLAUSIBLE_CHI2
    assert max(first.chi2(each.pose) for each in others) < 0.1


@pytest.mark.parametrize("count", [1, 5, 60])
def test_by_chance_a_segment_gains_nothing_however_many_lines_run_its_way(count):
    """The bound on false alarms needs a likelihood ratio whose mean is at most one."""
    rng = np.random.default_rng(count)
    ends = rng.uniform([-3, 0, 4], [3, 0, 4], (count, 1, 3)) + np.array([[0, -2, 0], [0, 2, 0]])
    half = Picture(np.empty((0, 2, 2)), BOUNDS, 450.0).width / 2
    places = np.linspace(-half, half, 400)[:, None, None] * [1, 0]
    ratios = []
    for angle in rng.normal(0, np.radians(3), 40):
        picture = Picture(places + np.outer([-0.2, 0.2], [angle, 1]), BOUNDS, 450.0)
        pairs = pair_lines(picture, ends, np.full(count, 0.015**2), 0.0, np.eye(4))
        ratios.append(np.exp(pairs.log_ratios / picture.shares))
    assert np.max(ratios) > 3
    assert 0.7 < np.mean(ratios) < 1.05


def test_a_segment_that_is_detected_twice_counts_once(problem):
    doubled = Picture(np.repeat(problem.picture.segments, 2, axis=0), BOUNDS, 450.0)
    twice = LineFit(LineAdjustment(doubled, problem.lines, problem.prior), TRUTH)
    assert twice.cost == pytest.approx(LineFit(problem, TRUTH).cost)
