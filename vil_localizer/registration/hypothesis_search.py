"""Finds a view's place by its Bayes factor: around a hint, and in the whole map.

It suits a layer whose likelihood ratio is small in a wrong building, as that of bare lines is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from .._base import Array
from ..geometry import pose_error
from ..messages import Proposal
from .hint import CLICK_SIGMAS, LEVEL, SEARCHED_CLICK_SIGMAS, SEARCHED_SIGMAS
from .hypotheses import (
    FALSE_ALARM,
    ODDS_TO_ACCEPT,
    PLAUSIBLE_CHI2,
    Gaussian,
    Hypothesis,
    Minimum,
    distinct,
    merged,
    shares_of,
    with_neighbours,
)
from .sweep import Sweep

# A pose clicked on a screen is often further off than its covariance says, and a robot that was
# carried is anywhere. These are the probabilities of both.
_CARELESS, _ANYWHERE = 0.05, 0.005
_CLICK = np.diag(np.insert(CLICK_SIGMAS, 3, [0, 0]) ** 2)
_KEPT = 10
_SLIP = 0.1  # the error of a young odometry, as a share of the way
_REMEMBERED_VIEWS = 100


class Searchable(Protocol):
    """What a search needs of a keyframe and a map layer. Every pose is a T_map_camera."""

    spread: Array  # the covariance of a peak, which is the resolution of the search
    field_of_view: float
    volume: float  # of the layer, in cubic metres

    def peaks_near(self, pose: Array, reach: Array) -> list[Array]:
        """Poses worth fitting, within `reach` in x, y, z and yaw."""

    def sweep(self, area: Array | None, found: list[Array]) -> Iterator[int]:
        """Searches the whole layer, or an area in x and y, and then fills `found`.

        It yields the work done, in steps that take a few nanoseconds, so that it can be paused.
        """

    def minima(self, prior: Gaussian, starts: list[Array], spread: Array) -> list[Minimum]:
        """The best few minima near the starts, the best first. `spread` is a start's covariance."""


class HypothesisSearch:
    """Keeps the best hypotheses from keyframe to keyframe, until one has won."""

    def __init__(self) -> None:
        self._hypotheses: list[Hypothesis] = []  # the leader first
        self._earlier = np.empty((0, 4, 4))  # T_earlier_now of the views that have been counted
        self._sweep = Sweep()
        self._wins = 0  # in a row

    def move(self, T_before_now: Array) -> None:
        """Follow the odometry to the next keyframe's camera."""
        self._hypotheses = [replace(h, pose=h.pose @ T_before_now) for h in self._hypotheses]
        self._earlier = self._earlier @ T_before_now
        self._sweep.follow(T_before_now)

    def find(self, view: Searchable, hint: Gaussian | None, area: Array | None) -> Proposal:
        """The leading place, with the support that it has gathered."""
        self._hypotheses = self._carried_on(view)
        proposal = self._judge(view, [])
        # On a slow computer a search's answer comes too late for the filter, so a place that has
        # won twice is only fitted again, for as long as it wins.
        if self._wins < 2 or proposal.support < 1:
            if hint:
                proposal = self._judge(view, list(_near_hint(view, hint)))
            if not hint or proposal.support < 1:
                proposal = self._judge(view, list(self._anywhere(view, area, hint is not None)))
        self._wins = self._wins + 1 if proposal.support >= 1 else 0
        return proposal

    def _carried_on(self, view: Searchable) -> list[Hypothesis]:
        metres, radians = np.linalg.norm(
            pose_error(self._earlier, np.eye(4)).reshape(-1, 2, 3), axis=2
        ).T
        self._earlier = np.concatenate([self._earlier[-_REMEMBERED_VIEWS:], np.eye(4)[None]])
        carried = []
        for before in self._hypotheses:
            novelty = np.min((radians + metres / before.range) / view.field_of_view, initial=1.0)
            slip = np.diag(np.repeat(_SLIP * metres[-1] / np.array([1, before.range]), 3) ** 2)
            prior = Gaussian(before.pose, before.covariance + slip)
            fits = view.minima(prior, [before.pose], prior.covariance)
            carried += [before.seen_again(fit, prior, novelty) for fit in fits[:1]]
        return carried

    def _judge(self, view: Searchable, fresh: list[Hypothesis]) -> Proposal:
        """Takes in more hypotheses. The leader must beat chance, and all other places together."""
        ranked = sorted(self._hypotheses + fresh, key=lambda each: -each.weight)
        self._hypotheses = hypotheses = distinct(ranked, _KEPT)
        if not hypotheses:
            return Proposal()
        place = Gaussian(hypotheses[0].pose, hypotheses[0].covariance + 2 * view.spread)
        is_here = np.array([place.chi2(each.pose) < PLAUSIBLE_CHI2 for each in hypotheses])
        here = [each for each, is_in in zip(hypotheses, is_here, strict=True) if is_in]
        by_chance = math.exp(-np.logaddexp(0, max(each.odds for each in here)))
        wrong = by_chance + shares_of(hypotheses)[~is_here].sum()
        found = merged(here)[0]
        support = -math.log(np.clip(wrong, FALSE_ALARM**2, 1)) / ODDS_TO_ACCEPT
        return Proposal(found.pose, found.covariance + view.spread, support)

    def _anywhere(
        self, view: Searchable, area: Array | None, has_hint: bool
    ) -> Iterator[Hypothesis]:
        """The best places in the whole map, if the sweep ends with this keyframe."""
        if not (places := self._sweep.advance(view.sweep, area)):
            return
        covariance = view.spread + _CLICK
        # Each peak's prior is a small part of a uniform one over the whole map and every yaw.
        extent = math.sqrt(np.linalg.det(2 * math.pi * covariance[np.ix_(LEVEL, LEVEL)]))
        share = min(extent / (2 * math.pi * view.volume), 1) * (_ANYWHERE if has_hint else 1)
        priors = [Gaussian(T, covariance) for T in places]
        found = [
            Hypothesis.of(fit, prior, math.log(share))
            for prior in priors
            for fit in view.minima(prior, [prior.pose], view.spread)
        ]
        yield from found
        for best in distinct(sorted(found, key=lambda each: -each.weight), 2):
            yield from _around(view, Gaussian(best.pose, covariance), share, [best.pose])


def _near_hint(view: Searchable, hint: Gaussian) -> Iterator[Hypothesis]:
    careless = Gaussian(hint.pose, hint.covariance + _CLICK)
    for prior, probability, sigmas in (
        (hint, 1 - _CARELESS, SEARCHED_SIGMAS),
        (careless, _CARELESS, SEARCHED_CLICK_SIGMAS),
    ):
        starts = view.peaks_near(hint.pose, sigmas * np.sqrt(prior.covariance.diagonal()[LEVEL]))
        yield from _around(view, prior, probability, starts)


def _around(
    view: Searchable, prior: Gaussian, probability: float, starts: list[Array]
) -> list[Hypothesis]:
    fit_from = partial(view.minima, prior)
    minima = with_neighbours(fit_from(starts, view.spread), prior, fit_from)
    return [Hypothesis.of(fit, prior, math.log(probability)) for fit in minima]
