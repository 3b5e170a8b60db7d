"""Follows the pose in a raw cloud (Ding et al. 2018, section IV)."""

import itertools
from dataclasses import replace

import numpy as np

from ...config import Config
from ...geometry import Rig, invert, twist_to_pose_error
from ...messages import Evidence, LocalWindow, MapAnswer, Matches, Needs, PoseConstraint
from ..layer import Fit
from .adjustment import Adjustment
from .body import MIN_LANDMARKS, Body
from .lens import landmarks_by_intrinsics
from .surfaces import Surfaces, scan_sigma
from .valleys import Minima
from .warm_up import load_kernels

_MIN_SHARE_TO_FOLLOW = 0.55
_PROPOSAL_WIDENING = np.diag([4, 4, 4, 1, 1, 4])  # of its sigmas of position and yaw


def _rigid(problem: Adjustment) -> Minima:
    """The window is held as the filter has it, and what its bends pass for becomes noise."""
    minima = Minima.around(replace(problem, body=problem.body.stiffened()).start)
    by_modes = minima.mean.mistaken_for(minima.mean.pose[:3, :3] @ problem.body.modes)
    return replace(minima, scatter=minima.scatter + by_modes @ by_modes.T)


def _constraint(minima: Minima, window: LocalWindow, rig: Rig) -> PoseConstraint:
    """What the cloud adds to the filter, whose covariance holds the IMU and the tracks already."""
    fit, count = minima.mean, len(minima.scatter)
    blur = np.linalg.inv(np.eye(count) + minima.information @ minima.scatter)  # adds it as noise
    information = blur @ minima.information
    # At a minimum the cloud balances the prior. The filter wants the gradient at unbent clones.
    gradient = blur @ fit.problem.information @ fit.unknowns + information[:, 6:] @ fit.unknowns[6:]
    T_world_map = window.T_world_camera @ invert(fit.pose)
    R_map_world = T_world_map[:3, :3].T
    to_error = np.kron(np.eye(2), R_map_world) @ twist_to_pose_error(window.T_world_camera[:3, 3])
    J = np.zeros((count, 6 * len(window.poses) + 6))
    J[:6, :6], J[:6, -6:], J[6:, 6:] = -to_error, to_error, fit.problem.body.by_clones
    moves = landmarks_by_intrinsics(window, rig)
    by_lenses = fit.mistaken_for(R_map_world @ moves.reshape(len(moves), 3, -1))
    return PoseConstraint(
        T_world_map,
        window.ages_ns,
        window.poses,
        (J.T @ information @ J).ravel(),
        J.T @ gradient,
        invert(window.poses[-1]) @ window.T_world_camera,
        np.array([camera.padded_intrinsics for camera in rig.cameras]),
        np.linalg.lstsq(J, by_lenses, None)[0].reshape(-1, *moves.shape[2:]),
    )


class CloudLayer:
    def __init__(self, config: Config) -> None:
        self._config, self._turns = config, itertools.count(1)

    @staticmethod
    def warm_up(needs: Needs | None) -> None:
        if needs is None or needs.landmarks:
            load_kernels()

    def has_candidates(self, matches: Matches) -> bool:
        landmarks = matches.prediction.window.landmarks
        return len(matches.cloud) > 0 and len(landmarks.counts) >= MIN_LANDMARKS

    def search(self, matches: Matches, rig: Rig, least_support: float) -> None:
        """That takes the whole cloud, so the map server does it."""

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        """It gives no support, since near any pose there is one at which walls and floors fit."""
        prediction, body = matches.prediction, Body.of_window(matches.prediction.window)
        prior = prediction.T_map_camera, prediction.covariance
        if matches.proposal.support:  # it came from these landmarks, so it is no prior for them
            prior = body.levelled(prior[0]), _PROPOSAL_WIDENING @ prior[1] @ _PROPOSAL_WIDENING
        problem = Adjustment(Surfaces(matches.cloud), body, *prior)
        minima = self._adjusted(problem, prediction.is_localized)
        if minima.share < _MIN_SHARE_TO_FOLLOW:
            return None
        covariance = np.linalg.inv(minima.information + minima.mean.problem.information)
        sigma = scan_sigma(matches.cloud.roughness, matches.cloud.voxel_size)
        answer = MapAnswer(
            prediction.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=minima.mean.pose,
            covariance=(covariance + minima.scatter)[:6, :6],
            constraint=_constraint(minima, prediction.window, rig),
            map_sigma=sigma / np.array([1, body.range]),
        )
        return Fit(answer, 0.0)

    def _adjusted(self, problem: Adjustment, is_localized: bool) -> Minima:
        """The first fit is never rigid: at a wrong scale, a rigid fit is sure of a wrong place."""
        mode, period = self._config.cloud_adjustment, self._config.rigid_adjustments + 1
        if is_localized and (mode == "rigid" or (mode == "hybrid" and next(self._turns) % period)):
            return _rigid(problem)
        return Minima.around(problem.start)
