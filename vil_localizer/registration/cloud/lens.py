"""How an error of the intrinsics moves the landmarks."""

import numpy as np

from ..._base import Array
from ...geometry import MOST_INTRINSICS, Rig, positions_and_covariances
from ...messages import LocalWindow
from .body import triangulated

_LENSES = 2  # for which a `PoseConstraint` has room


def landmarks_by_intrinsics(window: LocalWindow, rig: Rig) -> Array:
    """(n, 3, 2, 6) derivatives of the landmarks in the world, by each lens's padded intrinsics."""
    seen, (bearings, weights) = window.landmarks, window.landmarks.as_bearings()
    rows, firsts = triangulated(window), np.cumsum(seen.counts) - seen.counts
    by_shift = rows.by_pose[rows.views >= 0, 3:].reshape(-1, 2, 3).transpose(0, 2, 1)
    pulls = np.zeros((len(bearings), 3, _LENSES, MOST_INTRINSICS))
    for index, camera in enumerate(rig.cameras[:_LENSES]):
        own = seen.views % len(rig.cameras) == index
        flow = camera.lens_flow(bearings[own])
        pulls[own, :, index, : flow.shape[2]] = by_shift[own] @ weights[own] @ flow
    covariances = positions_and_covariances(rows, window.views)[1]
    return np.einsum("nij,njck->nick", covariances, np.add.reduceat(pulls, firsts))
