"""Rations each landmark's information, so that the filter never counts it twice.

A landmark's error is the same each time it is seen, so using it again adds nothing until the filter
has forgotten it. Drift does that over a few metres or, standing still, in about a minute.
"""

import math
from collections import OrderedDict

import numpy as np

from ..._base import Array

_FORGETTING_DISTANCE = 4.0
_FORGETTING_TIME_S = 60.0
_MAX_REMEMBERED = 20_000


class InformationBudget:
    def __init__(self) -> None:
        self._clock = 0.0  # in forgetting periods
        self._empty_at: OrderedDict[int, float] = OrderedDict()

    def advance(self, distance: float, seconds: float) -> None:
        self._clock += distance / _FORGETTING_DISTANCE + seconds / _FORGETTING_TIME_S

    def available(self, ids: Array) -> Array:
        """The share of each landmark's information that the filter does not hold now."""
        empty_at = np.array([self._empty_at.get(i, -math.inf) for i in ids.tolist()])
        return np.minimum(self._clock - empty_at, 1.0)

    def spend(self, ids: Array, shares: Array) -> None:
        for landmark, left in zip(
            ids.tolist(), (self.available(ids) - shares).tolist(), strict=True
        ):
            self._empty_at[landmark] = self._clock - left
            self._empty_at.move_to_end(landmark)
        while len(self._empty_at) > _MAX_REMEMBERED:
            self._empty_at.popitem(last=False)
