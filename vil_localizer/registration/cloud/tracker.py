"""Follows the pose in a raw cloud (Ding et al. 2018, section IV)."""

import itertools
from dataclasses import replace

import numpy as np

from ..._base import Array
from ...config import Config
from ...geometry import Rig, invert, twist_to_pose_error
from ...messages import Evidence, LocalWindow, MapAnswer, Matches, Needs, PoseConstraint
from ..layer import Fit
from .adjustment import Adjustment, CloudFit
from .body import MIN_LANDMARKS, Body
from .lens import unknowns_by_intrinsics
from .surfaces import Surfaces
from .valleys import at_other_places, at_other_scales, likeliest, scaled_in_place
from .warm_up import load_kernels

_MIN_SHARE_TO_FOLLOW = 0.55
_SHARED_SIGMA_VOXELS = 0.3
# A young filter is surer of its scale than it is right, and a first fit at a wrong one would last.
_FIRST_FIT_INFLATION = 4.0


def _without(information: Array, gradient: Array, first: int, values: Array) -> tuple[Array, Array]:
    """Marginalizes the modes from `first` on. They have unit priors, and were at these values."""
    kept, gone = slice(first), slice(first, None)
    gain = information[kept, gone] @ np.linalg.inv(information[gone, gone] + np.eye(len(values)))
    return (
        information[kept, kept] - gain @ information[gone, kept],
        gradient[kept] - gain @ (gradient[gone] - values),
    )


def _constraint(
    fit: CloudFit, scatter: Array, window: LocalWindow, rig: Rig, is_rigid: bool
) -> PoseConstraint:
    """What the cloud adds to the filter, whose covariance holds the IMU and the tracks already."""
    by_clones = fit.problem.body.by_clones[: 0 if is_rigid else None]
    count = 6 + len(by_clones)
    information, gradient = fit.equations
    blur = np.linalg.inv(np.eye(len(scatter)) + information @ scatter)  # adds it to the noise
    equations = blur @ information, blur @ gradient
    information, gradient = _without(*equations, count, fit.unknowns[count:])
    gradient = gradient + information[:, 6:] @ fit.unknowns[6:count]  # at the clones as they are
    T_world_map = window.T_world_camera @ invert(fit.pose)
    axes = np.kron(np.eye(2), T_world_map[:3, :3].T)
    to_error = axes @ twist_to_pose_error(window.T_world_camera[:3, 3])
    J = np.zeros((count, 6 * len(window.poses) + 6))
    J[:6, :6], J[:6, -6:], J[6:, 6:] = -to_error, to_error, by_clones
    by_intrinsics = np.linalg.lstsq(J, unknowns_by_intrinsics(fit, window, rig)[:count], None)[0]
    return PoseConstraint(
        T_world_map,
        window.ages_ns,
        window.poses,
        (J.T @ information @ J).ravel(),
        J.T @ gradient,
        invert(window.poses[-1]) @ window.T_world_camera,
        np.array([camera.padded_intrinsics for camera in rig.cameras]),
        by_intrinsics.reshape(len(J.T), 2, -1),
    )


class CloudLayer:
    def __init__(self, config: Config) -> None:
        self._config, self._turns = config, itertools.count()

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
        prediction, window = matches.prediction, matches.prediction.window
        if not prediction.is_localized:
            window = replace(window, covariance=_FIRST_FIT_INFLATION * window.covariance)
        body, prior = Body.of_window(window), (prediction.T_map_camera, prediction.covariance)
        problem = Adjustment(Surfaces(matches.cloud), body, *prior)
        fit = problem.fit(*prior)
        fits = [fit, *at_other_scales(fit), *at_other_places(fit)]
        fits += scaled_in_place(problem) if matches.proposal.support else []
        # A proposal comes from these same landmarks, so it cannot choose among their minima.
        fit, scatter = likeliest(fits, heeds_prior=not matches.proposal.support)
        if fit.share < _MIN_SHARE_TO_FOLLOW:
            return None
        answer = MapAnswer(
            prediction.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=problem.settled(fit).pose,
            covariance=fit.covariance + scatter[:6, :6],
            constraint=_constraint(fit, scatter, window, rig, self._is_rigid_turn()),
            map_sigma=_SHARED_SIGMA_VOXELS * matches.cloud.voxel_size / np.array([1, body.range]),
        )
        return Fit(answer, 0.0)

    def _is_rigid_turn(self) -> bool:
        config = self._config
        if config.cloud_adjustment != "hybrid":
            return config.cloud_adjustment == "rigid"
        return next(self._turns) % (config.rigid_adjustments + 1) != 0
