"""Thresholds from probabilities."""

from statistics import NormalDist
from typing import Any

import numpy as np


def chi2_limit(freedoms: Any, probability: float) -> Any:
    """The χ² that is exceeded with this probability, for a number of freedoms or an array of them.

    Its cube root is near Gaussian (Wilson-Hilferty). SciPy is exact, but slow to import.
    """
    variances, sigmas = 2 / (9 * freedoms), -NormalDist().inv_cdf(probability)
    return freedoms * (1 - variances + sigmas * np.sqrt(variances)) ** 3
