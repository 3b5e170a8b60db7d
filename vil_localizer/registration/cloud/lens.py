"""How an error of the intrinsics passes for an error of the fit."""

import numpy as np

from ..._base import Array
from ...geometry import MOST_INTRINSICS, Rig, positions_and_covariances
from ...messages import LocalWindow
from .adjustment import CloudFit
from .body import triangulated


def landmarks_by_intrinsics(window: LocalWindow, rig: Rig) -> Array:
    """(n, 3, 2, 6) derivatives of the landmarks in the world, by each lens's padded intrinsics."""
    seen, (bearings, weights) = window.landmarks, window.landmarks.as_bearings()
    rows, firsts = triangulated(window), np.cumsum(seen.counts) - seen.counts
    by_shift = rows.by_pose[rows.views >= 0, 3:].reshape(-1, 2, 3).transpose(0, 2, 1)
    pulls = np.zeros((len(bearings), 3, 2, MOST_INTRINSICS))
    for index, camera in enumerate(rig.cameras):
        own = seen.views % len(rig.cameras) == index
        flow = camera.lens_flow(bearings[own])
        pulls[own, :, index, : flow.shape[2]] = by_shift[own] @ weights[own] @ flow
    covariances = positions_and_covariances(rows, window.views)[1]
    return np.einsum("nij,njck->nick", covariances, np.add.reduceat(pulls, firsts))


def unknowns_by_intrinsics(fit: CloudFit, window: LocalWindow, rig: Rig) -> Array:
    """(unknowns, 12): the change of each that moves the landmarks off their surfaces likewise."""
    moves = landmarks_by_intrinsics(window, rig).reshape(-1, 3, 2 * MOST_INTRINSICS)
    moves = fit.pose[:3, :3] @ window.T_world_camera[:3, :3].T @ moves
    found, count = fit.associations, len(fit.unknowns)
    weights = np.sqrt(fit.problem.body.shares * found.weights) / found.sigmas
    both = np.concatenate([fit.place_jacobians, moves], axis=2)
    J = ((weights[:, None] * found.directions)[:, None] @ both)[:, 0]
    normal = J[:, :count].T @ J
    # The ridge leaves out what the cloud does not hold anyway.
    return np.linalg.solve(normal[:, :count] + 0.01 * np.eye(count), normal[:, count:])
