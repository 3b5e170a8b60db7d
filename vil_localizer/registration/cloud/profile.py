"""The likelihood along one direction, from samples of it, as a Gaussian measurement.

A second minimum nearby widens the Gaussian, and along a bare corridor it says nothing at all.
"""

import numpy as np

from ..._base import Array

_STEP = 0.65
STEPS = _STEP * np.arange(-3, 4)  # in sigmas of the range that matters
_WINDOW = np.exp(-0.5 * STEPS**2)
_TEMPERATURE = 2.0  # a cloud's grain makes the sum of the gains rougher than a likelihood is
_NARROWING_BY_CHANCE = 1.3


def _variance(weights: Array) -> tuple[float, float]:
    """And the mean. Each sample stands for a whole step."""
    mean = float(np.average(STEPS, weights=weights))
    return float(np.average((STEPS - mean) ** 2, weights=weights)) + _STEP**2 / 12, mean


def matched_gaussian(gains: Array, sigma: float) -> tuple[float, float]:
    """Its information and its mean. `gains` has a row of log-likelihoods for each step."""
    losses = gains[np.argmax(gains.sum(axis=1))] - gains
    behind = losses.sum(axis=1)
    unlikelihood = np.minimum(
        behind / _TEMPERATURE, behind**2 / (2 * (losses**2).sum(axis=1) + 1e-9)
    )
    (variance, mean), (flat, _) = _variance(_WINDOW * np.exp(-unlikelihood)), _variance(_WINDOW)
    information = 1 / variance - _NARROWING_BY_CHANCE / flat
    if information <= 0:
        return 0.0, 0.0
    offset = mean / variance / (1 / variance - 1 / flat)
    return information / sigma**2, float(np.clip(offset, STEPS[0], STEPS[-1])) * sigma
