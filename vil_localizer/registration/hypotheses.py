"""The places at which a view may have been taken, weighed against each other and against chance.

Each has a Bayes factor against chance: its likelihood ratio, averaged over its prior. Where the
view has nothing to do with the map, the sum of these exceeds 1 / p with a probability of at most p
(Markov's inequality), however many places were tried. Every pose is a T_map_camera.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from .._base import Array
from ..estimation import moments, weights_of_minima
from ..geometry import chi2_limit, pose_error, with_error

FALSE_ALARM = 0.001  # the probability of accepting a place by chance, or the wrong one of several
ODDS_TO_ACCEPT = -math.log(FALSE_ALARM)
PLAUSIBLE_CHI2 = chi2_limit(6, FALSE_ALARM)
# Features err together, so of two minima the better leads by more than it should. This share of
# the lead counts.
_TRUSTED_SHARE = 0.7
# The next minima of a valley are looked for this many sigmas along its weakest axes.
_HOP_SIGMAS, _HOP_AXES = (-12, -6, 6, 12), 3


@dataclass(frozen=True, eq=False)
class Gaussian:
    pose: Array
    covariance: Array

    @cached_property
    def information(self) -> Array:
        return np.linalg.inv(self.covariance)

    def chi2(self, pose: Array) -> float:
        error = pose_error(pose, self.pose)
        return float(error @ self.information @ error)


@dataclass(frozen=True, eq=False)
class Minimum(Gaussian):
    """A view, fitted to the map at one place."""

    evidence: float  # the log-likelihood ratio against chance
    range: float  # the typical distance of what is seen

    def log_volume(self, prior: Gaussian) -> float:
        """The log of the share of the prior that lies in this minimum, by Laplace's method."""
        return float(np.linalg.slogdet(self.covariance @ prior.information)[1]) / 2


class _Fitted(Protocol):
    @property
    def pose(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...


_SomeFit = TypeVar("_SomeFit", bound=_Fitted)
_SomeMinimum = TypeVar("_SomeMinimum", bound=Minimum)


def distinct(fits: Sequence[_SomeFit], count: float = math.inf) -> list[_SomeFit]:
    """The first few, without those that lie within one sigma of an earlier one."""
    kept: list[tuple[_SomeFit, Gaussian]] = []
    for fit in fits:
        if len(kept) < count and all(earlier.chi2(fit.pose) > 1 for _, earlier in kept):
            kept.append((fit, Gaussian(fit.pose, fit.covariance)))
    return [fit for fit, _ in kept]


def with_neighbours(
    minima: list[_SomeMinimum],
    prior: Gaussian,
    fit_from: Callable[[list[Array], Array], list[_SomeMinimum]],
) -> list[_SomeMinimum]:
    """Hops along the valley of the best minimum, until it has no better neighbour.

    A shift and a turn of the camera nearly cancel, and that valley has a minimum for each row of
    parallel edges. `fit_from` takes starts and their covariance. The best comes first.
    """
    searched: list[_SomeMinimum] = []
    while minima and all(each.chi2(minima[0].pose) > 1 for each in searched):
        searched.append(best := minima[0])
        scales = np.repeat([1, best.range], 3)
        variances, axes = np.linalg.eigh(best.covariance * np.outer(scales, scales))
        steps = (axes * np.sqrt(variances)).T[-_HOP_AXES:] / scales
        starts = [with_error(best.pose, size * step) for step in steps for size in _HOP_SIGMAS]
        starts = [T for T in starts if prior.chi2(T) < PLAUSIBLE_CHI2]
        minima = minima + fit_from(starts, best.covariance)
        minima.sort(key=lambda each: prior.chi2(each.pose) / 2 - each.evidence)
    return distinct(minima)


@dataclass(frozen=True, eq=False)
class Hypothesis(Minimum):
    """A minimum with its prior, and with what earlier views have shown. Odds are logarithms."""

    odds: float  # against chance
    weight: float  # against the other hypotheses

    @classmethod
    def of(cls, fit: Minimum, prior: Gaussian, log_prior: float = 0.0) -> "Hypothesis":
        expected = log_prior - prior.chi2(fit.pose) / 2
        return cls._after(fit, expected, expected, fit.evidence + fit.log_volume(prior))

    def seen_again(self, fit: Minimum, prior: Gaussian, novelty: float) -> "Hypothesis":
        """After the next view, of which the share `novelty` shows something new.

        The rest shows the same things again, so it replaces what they gave before.
        """
        news = fit.evidence - (1 - novelty) * self.evidence + novelty * fit.log_volume(prior)
        news -= prior.chi2(fit.pose) / 2
        return self._after(fit, self.odds, self.weight, news)

    @classmethod
    def _after(cls, fit: Minimum, odds: float, weight: float, news: float) -> "Hypothesis":
        seen = fit.pose, fit.covariance, fit.evidence, fit.range
        return cls(*seen, odds + news, weight + _TRUSTED_SHARE * news)


def shares_of(hypotheses: Sequence[Hypothesis]) -> Array:
    """The probability of each, if one of them is right. The best comes first."""
    errors = pose_error(np.array([each.pose for each in hypotheses]), hypotheses[0].pose)
    weights = np.array([each.weight for each in hypotheses])
    return weights_of_minima(weights, errors, hypotheses[0].information)


def merged(hypotheses: Sequence[Hypothesis]) -> tuple[Gaussian, Array]:
    """One Gaussian that covers them all, and the part of its covariance that is their scatter."""
    shares, first = shares_of(hypotheses), hypotheses[0].pose
    mean, scatter = moments(shares, pose_error(np.array([h.pose for h in hypotheses]), first))
    within = np.tensordot(shares, [each.covariance for each in hypotheses], 1)
    return Gaussian(with_error(first, mean), within + scatter), scatter
