"""Gathers the odds of the leading place, over as many keyframes as it takes. All are log-odds."""

import math

import numpy as np

from .._base import Array

ODDS_TO_ACCEPT = math.log(1000)
TIE = 1.2  # a place that the view favours by less than this is no better
_FADING = 0.5  # of the odds so far, for each wholly new view


class Verdict:
    def __init__(self) -> None:
        self._odds: float | None = None

    def forget(self) -> None:
        self._odds = None

    def odds_after(self, seen: Array, hinted: Array, freshness: float) -> float:
        """For each rival, the leader's odds against it: by the view, and by the hint.

        `freshness` is the share of the view that has not been counted before.
        """
        # A hint only breaks ties.
        hinted = np.where(seen > TIE, np.maximum(hinted, 0), hinted)
        hinted = np.where(seen < -TIE, np.minimum(hinted, 0), hinted)
        now = float(np.min(seen + hinted, initial=2 * ODDS_TO_ACCEPT))
        if self._odds is None or now <= 0:
            return now
        # The hint is the same each time, so it must not pile up.
        news = float(np.min(seen + _FADING * hinted, initial=2 * ODDS_TO_ACCEPT))
        return max((1 - _FADING * freshness) * self._odds + freshness * news, now)

    def count(self, seen: Array, hinted: Array, freshness: float) -> float:
        self._odds = self.odds_after(seen, hinted, freshness)
        return self._odds
