"""The other minima that a vague prior allows beside a fit.

One camera knows its scale only to a tenth or so at first, and a road holds little along its length.
Such a valley has several minima. Each looks sharp by itself, and the nearest is often not the true.
"""

import numpy as np

from ..._base import Array
from .adjustment import Adjustment, CloudFit

_STEP = 0.7  # in sigmas of the prior
_STARTS = _STEP * np.array([-2, -1, 1, 2])
_CLOSE_STARTS = _STEP / 2 * np.arange(-4, 5)
_VAGUE_VOXELS = 2.0  # a prior with a smaller sigma holds one minimum


def _information(fit: CloudFit) -> Array:
    return fit.normal_equations(fit.associations)[0] + fit.problem.information


def _along(fit: CloudFit, metres: Array) -> list[CloudFit]:
    """`metres` takes the unknowns to the length that is varied. The pose follows the surfaces."""
    prior = np.linalg.inv(fit.problem.information)
    sigma = np.sqrt(metres @ prior @ metres)
    if sigma < _VAGUE_VOXELS * fit.problem.surfaces.voxel_size:
        return []
    free = np.flatnonzero((np.arange(len(metres)) < 6) | (metres != 0))
    valley = np.zeros(len(metres))
    valley[free] = np.linalg.solve(_information(fit)[np.ix_(free, free)], metres[free])
    valley *= sigma / (metres @ valley)
    spread = (_STEP / 2) ** 2 * prior
    return [fit.problem.fit_from(fit.unknowns + step * valley, spread) for step in _STARTS]


def _by_scale(problem: Adjustment) -> Array:
    """Metres by the body's strongest mode, which is its scale wherever one is strong."""
    strengths = np.sqrt((problem.body.modes**2).sum(axis=1).mean(axis=0))
    return np.append(np.zeros(6), strengths * (strengths == strengths.max(initial=0)))


def at_other_scales(fit: CloudFit) -> list[CloudFit]:
    return _along(fit, _by_scale(fit.problem))


def scaled_in_place(problem: Adjustment) -> list[CloudFit]:
    """A search's pose was found at a scale of its own. From it, a fit at another slides away."""
    metres = _by_scale(problem)
    if metres.max() < _VAGUE_VOXELS * problem.surfaces.voxel_size:
        return []
    spread = (_STEP / 4) ** 2 * np.linalg.inv(problem.information)
    return [problem.fit_from(step * (metres > 0), spread) for step in _CLOSE_STARTS]


def at_other_places(fit: CloudFit) -> list[CloudFit]:
    """Along the direction in which the position is least sure."""
    axis = np.linalg.eigh(np.linalg.inv(_information(fit))[:3, :3])[1][:, -1]
    return _along(fit, np.pad(axis, (0, len(fit.unknowns) - 3)))


def likeliest(fits: list[CloudFit], heeds_prior: bool) -> tuple[CloudFit, Array]:
    """And the mean square of the unknowns' error, if any of these may be the true one."""
    best = max(fits, key=lambda fit: fit.evidence)
    odds = np.array([fit.odds_against(best) - heeds_prior * fit.surprise for fit in fits])
    best = fits[int(np.argmax(odds))]
    errors = np.array([fit.unknowns - best.unknowns for fit in fits])
    # Starts that ran into one minimum make it no likelier.
    gaps = np.linalg.norm(errors[:, None, :3] - errors[:, :3], axis=2)
    twins = np.exp(-0.5 * (gaps / best.problem.surfaces.voxel_size) ** 2).sum(axis=1)
    weights = np.exp(odds - odds.max()) / twins
    return best, (errors.T * weights) @ errors / weights.sum()
