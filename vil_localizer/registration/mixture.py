"""Several minima at one place, as one Gaussian.

Beside a row of parallel lines, or in clutter, fits a few centimetres apart explain a view about
equally well. Each looks sharp by itself, and the best is often not the true one.
"""

from collections.abc import Sequence

import numpy as np

from .._base import Array
from ..geometry import pose_error, with_error


def mixture(poses: Sequence[Array], log_odds: Sequence[float]) -> tuple[Array, Array]:
    """The mean pose, and the covariance of the poses around it."""
    best = poses[int(np.argmax(log_odds))]
    weights = np.exp(np.array(log_odds) - max(log_odds))
    weights /= weights.sum()
    errors = pose_error(np.array(poses), best)
    mean = weights @ errors
    return with_error(best, mean), ((errors - mean).T * weights) @ (errors - mean)
