"""Chooses the landmarks to keep within a budget (Lynen et al. 2020, section 7.1)."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ..._base import Array
from ...maps import Landmarks

_POOL_FACTOR = 2  # the program chooses among this many budgets of the heuristic's favourites
_COVERAGE_SHARE = 0.8  # of what an even spread would give each keyframe
_SLACK_COST = 10.0


def _observation_counts(landmarks: Landmarks) -> Array:
    return np.bincount(landmarks.sighting_landmarks, minlength=len(landmarks))


def by_observation_count(landmarks: Landmarks, budget: int) -> Array:
    """Keyframes take turns, each keeping its most observed landmark, until the budget is spent."""
    owners = landmarks.sighting_landmarks
    keyframes = landmarks.sighting_keyframes
    counts = _observation_counts(landmarks)
    order = np.lexsort((-counts[owners], keyframes))
    turns = np.arange(len(order)) - np.searchsorted(keyframes[order], keyframes[order])
    first_turns = np.full(len(landmarks), len(order))
    np.minimum.at(first_turns, owners[order], turns)
    return np.sort(np.lexsort((-counts, first_turns))[:budget])


def by_integer_program(landmarks: Landmarks, budget: int, time_limit_s: float) -> Array:
    """The most observed landmarks, with a cost for each that a keyframe is short of its share.

    If HiGHS finds nothing within the time limit, the heuristic's choice stands.
    """
    if budget >= len(landmarks):
        return np.arange(len(landmarks))
    pool = by_observation_count(landmarks, _POOL_FACTOR * budget)
    pooled = landmarks.select(pool)
    counts = _observation_counts(pooled)
    rows = np.unique(pooled.sighting_keyframes, return_inverse=True)[1]
    sees = sparse.csr_matrix((np.ones(len(rows)), (rows, pooled.sighting_landmarks)))
    keyframes = sees.shape[0]
    coverage = np.floor(_COVERAGE_SHARE * budget * counts.mean() / keyframes)
    is_landmark = np.append(np.ones(len(pool)), np.zeros(keyframes))
    result = milp(
        np.append(-counts / counts.max(), np.full(keyframes, _SLACK_COST)),
        integrality=is_landmark,
        bounds=Bounds(0, np.where(is_landmark, 1, np.inf)),
        constraints=[
            LinearConstraint(sparse.hstack([sees, sparse.eye(keyframes)]), coverage, np.inf),
            LinearConstraint(is_landmark[None], budget, budget),
        ],
        # Presolve finds little here, and does not heed the time limit.
        options={"time_limit": time_limit_s, "mip_rel_gap": 0.01, "presolve": False},
    )
    return (
        by_observation_count(landmarks, budget)
        if result.x is None
        else pool[result.x[: len(pool)] > 0.5]
    )
