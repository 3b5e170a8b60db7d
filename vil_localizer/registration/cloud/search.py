"""Looks for the landmarks' place on the cloud around a rough guess, and judges a fit."""

import itertools
from functools import partial

import numpy as np

from ..._types import Array
from ..reach import search_reach
from .rigid import UNSOFTENED, RigidProblem

_APPROACH_BLURS = (0.8, 0.5, 0.3, 0.2, 0.1, 0.1)  # in reaches of the search
_SEARCH_LANDMARKS = 250
_MERIT_A_LANDMARK = 1.5  # in log-likelihood, for lying on a surface
_ON_SURFACE_SIGMAS = 2.0
_MIN_SHARE_TO_FOLLOW = 0.55
_MIN_SHARE_TO_FIND = 0.72
_CLEAR_LEAD_SIGMAS = 1.2
_CLEAR_LAG_SIGMAS = 3.0


def approach(rigid: RigidProblem, prior: Array) -> Array:
    """Settle height and tilt, which the ground gives; then try places and headings on a grid."""
    reach, yaw_reach = search_reach(prior)
    settled = rigid.adjust(
        np.zeros(6), tuple(blur * float(reach[2]) for blur in _APPROACH_BLURS), UNSOFTENED
    )
    # Turning about the landmarks' middle keeps heading and place apart.
    lever = np.append(np.cross([0, 0, 1], rigid.pivot - np.median(rigid.places, axis=0)), [0, 0, 1])
    swing = np.abs(lever[:2]) * yaw_reach
    axes = np.array([*np.eye(6)[:2] * np.hypot(reach[:2], swing)[:, None], lever * yaw_reach])
    few = rigid.thinned(_SEARCH_LANDMARKS)

    def merit(correction: Array, blur: float) -> float:
        fit = few.associations(correction, blur).weights.sum() * _MERIT_A_LANDMARK
        return float(fit - 0.5 * correction @ rigid.prior_information @ correction)

    best = settled
    for size, steps in ((0.8, 5), (0.25, 3), (0.1, 3)):
        grid = np.array(list(itertools.product(np.linspace(-size, size, steps), repeat=3)))
        blur = 0.5 * size / steps * float(np.abs(axes[:2, :2]).max())
        best = max(best + grid @ axes, key=partial(merit, blur=blur))
    return best


def support_of(rigid: RigidProblem, correction: Array, prior: Array) -> float | None:
    """None unless the landmarks lie on the cloud, and fit nowhere nearby clearly better.

    To have support, they must also fit worse on both sides, along one axis at least.
    """
    share = (np.abs(rigid.associations(correction).residuals) < _ON_SURFACE_SIGMAS).mean()
    leads = rigid.leads_over_decoys(correction)
    if leads.min() < -_CLEAR_LAG_SIGMAS or share <= _MIN_SHARE_TO_FOLLOW:
        return None
    reach, yaw_reach = search_reach(prior)
    is_within_reach = (np.abs(correction[[0, 1, 2, 5]]) < 1.5 * np.append(reach, yaw_reach)).all()
    if not is_within_reach or share <= _MIN_SHARE_TO_FIND:
        return 0.0
    return max(float(leads.min(axis=1).max()) / _CLEAR_LEAD_SIGMAS, 0.0)
