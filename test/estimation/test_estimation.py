from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from vil_localizer.estimation import converge, moments, weights_of_minima

TIMES = np.linspace(0, 2, 40)
READINGS = 3 * np.exp(-1.3 * TIMES) + np.random.default_rng(0).normal(0, 0.02, 40)
READINGS[::9] += 1


def residuals(x):
    return (READINGS - x[0] * np.exp(x[1] * TIMES)) / 0.02


@dataclass
class Decay:
    x: np.ndarray

    @property
    def cost(self):
        return np.log1p(residuals(self.x) ** 2).sum()

    @property
    def equations(self):
        r, curve = residuals(self.x), np.exp(self.x[1] * TIMES) / 0.02
        J = np.column_stack([curve, self.x[0] * TIMES * curve])
        return (J.T / (1 + r**2)) @ J, J.T @ (r / (1 + r**2))

    def moved(self, step):
        return Decay(self.x + step)


def test_it_reaches_scipys_robust_minimum_and_says_when_it_has_not():
    start = np.array([1.0, 0.0])
    fit, is_converged = converge(Decay(start), 200, 1e-10)
    assert is_converged
    np.testing.assert_allclose(fit.x, least_squares(residuals, start, loss="cauchy").x, atol=1e-4)
    assert not converge(Decay(start), 2)[1]


def test_starts_that_reach_one_minimum_make_it_no_likelier():
    places = np.array([[0.0], [0.0], [0.0], [4.0]])
    weights = weights_of_minima(np.zeros(4), places, 100 * np.eye(1))
    np.testing.assert_allclose(np.concatenate(moments(weights, places), axis=None), [2, 4])
