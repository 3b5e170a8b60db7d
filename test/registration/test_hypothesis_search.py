import math

import numpy as np
import pytest

from support import shifted
from vil_localizer.geometry import pose_error
from vil_localizer.registration.hypotheses import Gaussian, Minimum
from vil_localizer.registration.hypothesis_search import HypothesisSearch

SHARP = np.diag(np.repeat([0.02, 0.005], 3) ** 2)
HINT = Gaussian(np.eye(4), np.diag([0.3, 0.3, 0.3, 0.01, 0.01, 0.07]) ** 2)


class Places:
    """A view that fits at these poses, each with this evidence."""

    spread, field_of_view, volume = 9 * SHARP, 1.0, 300.0

    def __init__(self, *places):
        self._minima = [Minimum(T, SHARP, evidence, 4.0) for T, evidence in places]

    def peaks_near(self, pose, reach):
        peaks = [each.pose for each in self._minima]
        return [T for T in peaks if (np.abs(pose_error(T, pose)[:3]) < reach[:3]).all()]

    def sweep(self, area, found):
        found += [each.pose for each in self._minima]
        yield 0

    def minima(self, prior, starts, spread):
        return [m for m in self._minima if any(m.chi2(T) < 100 for T in starts)]


def supports(yaws):
    """Of a place that one view alone cannot prove, as the camera turns to each yaw."""
    search, found = HypothesisSearch(), []
    for before, yaw in zip([0, *yaws], yaws, strict=False):
        T = shifted(yaw=yaw)
        search.move(shifted(yaw=yaw - before))
        hint = Gaussian(T, HINT.covariance)
        found.append(search.find(Places((T, 16.0)), hint, None).support)
    return found


def test_the_support_is_that_of_the_bayes_factor():
    factor = 0.95 * math.exp(16) * math.sqrt(np.linalg.det(SHARP) / np.linalg.det(HINT.covariance))
    assert supports([0]) == [pytest.approx(math.log(1 + factor) / math.log(1000), abs=0.02)]


def test_a_camera_at_rest_gathers_no_evidence_and_one_that_turns_does():
    resting, turning = supports([0] * 20), supports([0, 0.3, 0.6])
    assert resting == pytest.approx([resting[0]] * 20)
    assert resting[0] < 1 < turning[-1]


def test_looking_to_and_fro_counts_each_view_once():
    first, second, *rest = supports([0, 0.1] * 6)
    assert second > first
    assert rest == pytest.approx([second] * 10)


def test_only_a_hint_tells_twins_apart():
    twins = Places((shifted(x=0.1), 60.0), (shifted(x=12.0), 60.0))
    assert HypothesisSearch().find(twins, None, None).support < 0.2
    found = HypothesisSearch().find(twins, HINT, None)
    assert found.support > 1
    assert found.T_map_camera[0, 3] == pytest.approx(0.1)


@pytest.mark.parametrize("lead", [-1e-9, 1e-9])
def test_minima_that_tie_at_one_place_give_their_middle_and_are_both_covered(lead):
    view = Places((shifted(x=-0.1), 60.0), (shifted(x=0.1), 60.0 + lead))
    found = HypothesisSearch().find(view, HINT, None)
    assert found.support > 1
    assert found.T_map_camera[0, 3] == pytest.approx(0, abs=1e-6)
    assert found.covariance[0, 0] > 0.1**2
