"""The rival minima that a vague prior allows, as weighted hypotheses.

One camera knows its scale only to a tenth or so at first, and a road holds little along its length.
Such a valley has several minima. Each looks sharp by itself, and the nearest is often not the true.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ...estimation import moments, weights_of_minima
from ...geometry import chi2_limit, generalized_eigh
from .adjustment import CloudFit

_DEAD = 1e-4  # the weight below which a minimum is left out
_SCALES = 0.7 * np.arange(-3, 4)  # of the starts, in sigmas of the prior
_VALLEYS = 3
_STEPS = (-2, -1, 1, 2)  # of the starts along each, in cells


@dataclass(frozen=True, eq=False)
class Minima:
    """The minima of one adjustment, as one Gaussian that covers them."""

    mean: CloudFit
    scatter: Array  # the covariance of the minima about their mean
    information: Array  # the cloud's, at a minimum
    share: float  # of the landmarks that lie on the cloud

    @classmethod
    def around(cls, start: CloudFit) -> "Minima":
        fits = [fit := start.converged(start.problem.spread), *_at_other_scales(start, fit)]
        fit = min(fits, key=lambda each: each.cost)
        fits += [each.converged(0.0) for each in _starts_beside(fit)]
        places, sharpness = np.array([each.unknowns for each in fits]), fit.equations[0]
        weights = weights_of_minima(-np.array([each.cost for each in fits]) / 2, places, sharpness)
        share, gaps = weights @ [each.share for each in fits], places[:, None] - places
        # Of the fits within a sigma of each other, the first goes on for all.
        weights = np.bincount((((gaps @ sharpness) * gaps).sum(axis=2) < 1).argmax(axis=1), weights)
        alive = np.flatnonzero(weights > _DEAD)
        fits, weights = [fits[k].sharpened() for k in alive], weights[alive] / weights[alive].sum()
        mean, scatter = moments(weights, np.array([each.settled.unknowns for each in fits]))
        information = np.average([each.cloud_equations[0] for each in fits], 0, weights)
        return cls(replace(fits[0], unknowns=mean), scatter, information, float(share))


def _at_other_scales(start: CloudFit, fit: CloudFit) -> list[CloudFit]:
    """Scaled about the camera, and about the point that keeps the landmarks on their surfaces.

    The body's last mode is its strongest, and is its scale wherever one is strong.
    """
    motion = np.median(np.linalg.norm(start.problem.body.modes[:, :, -1:], axis=(1, 2)))
    if motion < start.problem.surfaces.cell():
        return []
    in_place = np.eye(len(start.unknowns))[-1]
    valley = np.linalg.solve(replace(fit, level=1).equations[0], in_place)
    ways = (start, in_place), (fit, valley / valley[-1])
    return [
        each.moved(sigmas * way).converged(motion / 3) for each, way in ways for sigmas in _SCALES
    ]


def _starts_beside(fit: CloudFit) -> list[CloudFit]:
    """Along the axes that the fit holds least, as far as the prior allows.

    They move the landmarks a cell at a time, since the mixture has no two minima nearer than that.
    """
    problem, J = fit.problem, fit.place_jacobians.reshape(-1, len(fit.unknowns))
    motion = 3 * J.T @ J / len(J) + 1e-9 * problem.information
    axes = generalized_eigh(fit.equations[0], motion)[1].T[:_VALLEYS]
    starts = [
        fit.moved(count * problem.surfaces.cell() * axis) for axis in axes for count in _STEPS
    ]
    limit = chi2_limit(1, 0.01) + fit.unknowns @ problem.information @ fit.unknowns
    return [each for each in starts if each.unknowns @ problem.information @ each.unknowns < limit]
