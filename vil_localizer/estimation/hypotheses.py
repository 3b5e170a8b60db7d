"""Rival minima of one fit, as weighted hypotheses.

Each minimum looks sharp by itself, and the best is often not the true one. Weights and moments are
continuous in the minima, so no rounding can flip a pick.
"""

import numpy as np

from .._base import Array


def weights_of_minima(log_odds: Array, places: Array, information: Array) -> Array:
    """The probability of each. Starts that ran into one minimum share its weight.

    `places` has a row of unknowns for each minimum, and `information` says how sharp one is.
    """
    gaps = places[:, None] - places
    twins = np.exp(-0.5 * ((gaps @ information) * gaps).sum(axis=2)).sum(axis=1)
    weights = np.exp(log_odds - log_odds.max()) / twins
    return weights / weights.sum()


def moments(weights: Array, places: Array) -> tuple[Array, Array]:
    """The mean of the minima, and their covariance about it."""
    mean = weights @ places
    return mean, ((places - mean).T * weights) @ (places - mean)
