"""Finds a view's place in a cloud: around a hint, and in the whole map.

A good fit says little, since floors and walls fit in any building. What counts is its lead over the
best other places, and over decoys: the best fits of the mirrored view.
"""

import math

import numpy as np

from .._base import Array
from ..estimation import moments
from ..geometry import chi2_limit, pose_error
from ..messages import Proposal
from .hint import Hint
from .sweep import Sweep
from .verdict import ODDS_TO_ACCEPT, TIE, Verdict
from .view import Candidate, View

_KEPT = 3
# Lengths in cells.
_SAME_PLACE = 4.0
_SURROUNDINGS = np.array([48, 48, 5])
_SAME_RIDGE_CHI2 = chi2_limit(6, 0.001)
_FLAWED_SHARE = 0.4  # within a few metres, a wrong building has a passable fit too
_DOUBT_A_VIEW, _DOUBT_FADING = 6.0, 0.2
# On a slow computer a search's answer comes too late for the filter. So a place that has won twice
# is only refitted for a few keyframes, while it keeps this share of its evidence.
_WINS_WITHOUT_SEARCH, _LASTING_EVIDENCE = range(2, 5), 0.7


def _is_apart(first: Candidate, second: Candidate, view: View) -> bool:
    return first.gap_to(second) > _SAME_PLACE * view.cell


class PlaceSearch:
    """Keeps the best hypotheses from keyframe to keyframe, until one has won."""

    def __init__(self) -> None:
        self._verdict = Verdict()
        self._kept: list[Array] = []  # the leader first
        self._sweep = Sweep()
        self._hint: Hint | None = None
        self._doubt = 0.0  # of the hint, in log-odds
        self._wins, self._winning_evidence = 0, 0.0  # in a row

    def move(self, T_before_now: Array) -> None:
        """Follow the odometry to the next keyframe's camera."""
        self._kept = [T @ T_before_now for T in self._kept]
        self._sweep.follow(T_before_now)
        if self._hint:
            self._hint = Hint(self._hint.T_map_camera @ T_before_now, self._hint.covariance)

    def find(self, view: View, hint: Hint | None, area: Array | None, freshness: float) -> Proposal:
        """The leading place, with the support that it has gathered."""
        if not (hint and self._hint and hint.covers(self._hint.T_map_camera)):
            self._doubt = 0.0
        self._hint, fits = hint, view.fits(self._kept)
        if self._wins in _WINS_WITHOUT_SEARCH and fits and self._still_wins(fits):
            self._wins += 1
            self._keep(fits[0], fits, view)
            return Proposal(fits[0].pose, fits[0].covariance + view.slack, 1.0)
        earlier, swept = fits[:1], []
        if hint:
            near = view.peaks_near(hint.T_map_camera, hint.stated_reach)
            fits += view.fits([hint.T_map_camera, *near])
            fits += view.fits(view.peaks_near(hint.T_map_camera, hint.clicked_reach))
        if not any(fit.is_flawless and self._hint_odds(fit) for fit in fits):
            fits += (swept := view.fits(self._sweep.advance(view.sweep, area)))
        if not fits:
            self._kept, self._wins = [], 0
            return Proposal()

        leader = self._favourite(fits)
        has_changed = bool(earlier) and _is_apart(leader, earlier[0], view)
        if has_changed or not earlier or not leader.is_plausible:
            self._verdict.forget()
            self._wins = 0
        self._keep(leader, fits, view)
        proposal = Proposal()
        if leader.is_plausible:
            proposal = self._judge(leader, fits, view, bool(swept), freshness)
        # In a wrong building some view fits near the hint by chance, so the others count too.
        is_borne_out = hint is not None and hint.is_near(leader.pose) and proposal.support > 0
        self._doubt *= 1 - _DOUBT_FADING * freshness
        self._doubt += _DOUBT_A_VIEW * freshness * (has_changed or not is_borne_out)
        self._wins = self._wins % _WINS_WITHOUT_SEARCH.stop + 1 if proposal.support >= 1 else 0
        self._winning_evidence = leader.evidence
        return proposal

    def _still_wins(self, fits: list[Candidate]) -> bool:
        lasts = fits[0].evidence > _LASTING_EVIDENCE * self._winning_evidence
        return lasts and fits[0].is_plausible and self._favourite(fits) is fits[0]

    def _judge(
        self, leader: Candidate, fits: list[Candidate], view: View, is_swept: bool, freshness: float
    ) -> Proposal:
        rough, decoys = leader, list[Candidate]()
        if self._hint and self._hint.covers(leader.pose):  # along a corridor, it is all there is
            leader = view.with_prior(leader, self._hint)
        odds = self._verdict.odds_after(
            *self._margins(leader, rough, fits, decoys, view), freshness
        )
        if odds > TIE:  # so the rest is worth its cost
            everywhere, mirrored = np.append(_SURROUNDINGS * view.cell, math.pi), view.mirrored()
            if not is_swept:
                fits = fits + view.fits(view.peaks_near(leader.pose, everywhere))
                self._keep(rough, fits, view)
            decoys = mirrored.fits(mirrored.peaks_near(leader.pose, everywhere))
        odds = self._verdict.count(*self._margins(leader, rough, fits, decoys, view), freshness)
        near = [fit for fit in fits if not _is_apart(rough, fit, view)]
        log_odds = np.array([-rough.odds_against(fit) for fit in near])
        weights = np.exp(log_odds - np.logaddexp.reduce(log_odds))
        shift, scatter = moments(weights, pose_error(np.array([f.pose for f in near]), rough.pose))
        covariance = leader.covariance + view.slack + scatter + np.outer(shift, shift)
        return Proposal(leader.pose, covariance, max(odds / ODDS_TO_ACCEPT, 0.0))

    def _margins(
        self,
        leader: Candidate,
        rough: Candidate,
        fits: list[Candidate],
        decoys: list[Candidate],
        view: View,
    ) -> tuple[Array, Array]:
        """`rough` is the leader as it was fitted on the same terms as the others."""
        information = np.linalg.inv(leader.covariance)

        def is_elsewhere(fit: Candidate) -> bool:
            error = pose_error(fit.pose, leader.pose)
            return _is_apart(rough, fit, view) and error @ information @ error > _SAME_RIDGE_CHI2

        rivals = list(filter(is_elsewhere, fits))
        # A hint is taken for a careless click only if nothing fits as well where it says.
        as_stated = self._hint is not None and self._hint.covers(leader.pose)
        hinted = [self._hint_odds(rough) - self._hint_odds(fit, as_stated) for fit in rivals]
        hinted += [self._odds_against_chance(rough)] * len(decoys)
        return np.array([rough.odds_against(fit) for fit in rivals + decoys]), np.array(hinted)

    def _odds_against_chance(self, fit: Candidate) -> float:
        """A hint can choose among look-alikes, but hardly makes a poor fit a real one."""
        if self._hint is None or fit.is_flawless:
            return self._hint_odds(fit)
        odds = max(self._hint.stated_odds(fit.pose), self._hint.clicked_odds(fit.pose))
        return max(_FLAWED_SHARE * odds - self._doubt, 0.0)

    def _favourite(self, fits: list[Candidate]) -> Candidate:
        """Of those that tie with the best, the one that the hint and the view favour."""
        best = max(fits, key=lambda fit: fit.evidence)
        tied = [fit for fit in fits if best.odds_against(fit) < TIE]
        return max(tied, key=lambda fit: self._hint_odds(fit) - best.odds_against(fit))

    def _hint_odds(self, fit: Candidate, as_stated: bool = False) -> float:
        if self._hint is None:
            return 0.0
        share = 0 if as_stated else 1 if fit.is_flawless else _FLAWED_SHARE
        odds = max(self._hint.stated_odds(fit.pose), share * self._hint.clicked_odds(fit.pose))
        return max(odds - self._doubt, 0.0)

    def _keep(self, leader: Candidate, fits: list[Candidate], view: View) -> None:
        kept = [leader]
        for fit in sorted(fits, key=lambda fit: -fit.evidence):
            if len(kept) < _KEPT and all(_is_apart(fit, other, view) for other in kept):
                kept.append(fit)
        self._kept = [fit.pose for fit in kept]
