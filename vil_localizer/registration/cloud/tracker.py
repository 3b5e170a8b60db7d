"""Finds and follows the pose in a raw cloud (Ding et al. 2018, section IV)."""

import itertools

import numpy as np

from ..._types import Array
from ...config import Config
from ...geometry import (
    Observations,
    Rig,
    exp_twist,
    invert,
    log_twist,
    observations_without_priors,
    positions_and_covariances,
    softened,
    triangulate,
    twist_to_pose_error,
)
from ...messages import (
    Evidence,
    MapAnswer,
    Matches,
    Needs,
    PoseConstraint,
    Prediction,
    WindowLandmarks,
)
from ..layer import Fit
from .non_rigid import NonRigidProblem
from .rigid import RigidProblem, Softness, shared_error_factor
from .search import approach, support_of
from .surfaces import Surfaces
from .warm_up import load_kernels

_MIN_LANDMARKS = 25
_MAX_LANDMARK_SIGMA_VOXELS = 5.0
_FOLLOW_BLURS = (0.5, 0.2, 0.0)  # in sigmas of the predicted position
_ADRIFT_VOXELS = 2.5
_NON_RIGID_STEPS = 2
_SHARED_SIGMA_VOXELS = 0.3


def _observations_of(landmarks: WindowLandmarks) -> Observations:
    starts = np.append(0, np.cumsum(landmarks.counts))
    return observations_without_priors(
        starts, landmarks.views, landmarks.normalized, landmarks.weights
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
        return len(matches.cloud) > 0 and len(landmarks.counts) >= _MIN_LANDMARKS

    def search(self, matches: Matches, rig: Rig, least_support: float) -> Fit | None:
        fit = None if matches.prediction.is_localized else self._align(matches, rig)
        return fit if fit and fit.support >= least_support else None

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        return self._align(matches, rig)

    def _align(self, matches: Matches, rig: Rig) -> Fit | None:
        prediction, window = matches.prediction, matches.prediction.window
        views = rig.camera_poses(window.poses)
        places, covariances = positions_and_covariances(
            triangulate(_observations_of(window.landmarks), views), views
        )
        sharp = (
            np.trace(covariances, axis1=1, axis2=2)
            < (_MAX_LANDMARK_SIGMA_VOXELS * matches.cloud.voxel_size) ** 2
        )
        if sharp.sum() < _MIN_LANDMARKS:
            return None
        axes = np.kron(np.eye(2), window.T_world_map[:3, :3])
        pivot = (window.T_world_map @ prediction.T_map_camera)[:3, 3]
        prior = axes @ prediction.covariance @ axes.T
        surfaces = Surfaces(matches.cloud, window.T_world_map)
        rigid = RigidProblem(
            surfaces, places[sharp], covariances[sharp], pivot, np.linalg.inv(prior)
        )
        # After coasting, the nearest fit may be the wrong one.
        is_adrift = not prediction.is_confirmed and (
            prediction.position_sigma > _ADRIFT_VOXELS * surfaces.voxel_size
        )
        start = approach(rigid, prior) if is_adrift or not prediction.is_localized else np.zeros(6)
        softness = rigid.softness(start)
        blurs = (blur * prediction.position_sigma for blur in _FOLLOW_BLURS)
        correction = rigid.adjust(start, tuple(blurs), softness)
        if (support := support_of(rigid, correction, prior)) is None:
            return None
        return Fit(self._answer(prediction, rig, rigid, correction, softness, sharp), support)

    def _is_non_rigid_turn(self, prediction: Prediction) -> bool:
        config = self._config
        if config.cloud_adjustment != "hybrid":
            return config.cloud_adjustment == "non_rigid"
        # Rigid adjustments come first: they tolerate a worse start.
        return prediction.is_localized and next(self._turns) % (config.rigid_adjustments + 1) == 0

    def _answer(
        self,
        prediction: Prediction,
        rig: Rig,
        rigid: RigidProblem,
        correction: Array,
        softness: Softness,
        sharp: Array,
    ) -> MapAnswer:
        window = prediction.window
        twists, information, gradient = self._window_equations(
            prediction, rig, rigid, correction, softness, sharp
        )
        moves = exp_twist(twists.reshape(-1, 6))
        T_world_map, poses = moves[0] @ window.T_world_map, moves[1:] @ window.poses
        T_world_camera = moves[-1] @ window.T_world_map @ prediction.T_map_camera
        stiffness = rigid.softened_equations(rigid.associations(correction), softness)[0]
        axes = np.kron(np.eye(2), window.T_world_map[:3, :3])
        distance = np.median(np.linalg.norm(rigid.places - rigid.pivot, axis=1))
        return MapAnswer(
            prediction.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION if prediction.is_localized else Evidence.WEAK,
            T_map_camera=invert(T_world_map) @ T_world_camera,
            covariance=axes.T @ np.linalg.inv(stiffness + rigid.prior_information) @ axes,
            constraint=PoseConstraint(
                T_world_map, window.ages_ns, poses, information.ravel(), gradient
            ),
            map_sigma=_SHARED_SIGMA_VOXELS * rigid.surfaces.voxel_size / np.array([1, distance]),
        )

    def _window_equations(
        self,
        prediction: Prediction,
        rig: Rig,
        rigid: RigidProblem,
        correction: Array,
        softness: Softness,
        sharp: Array,
    ) -> tuple[Array, Array, Array]:
        """Twists of the anchor and the poses, and there the new landmarks' normal equations."""
        window, associations = prediction.window, rigid.associations(correction)
        to_error, size = twist_to_pose_error(rigid.pivot), 6 * len(window.poses) + 6
        twists = np.zeros(size)
        twists[:6] = log_twist(invert(rigid.transform(correction)))
        directions = np.zeros((len(softness.shares), size))
        directions[:, :6] = np.linalg.solve(to_error, softness.directions.T).T
        softness_of_blocks = Softness(directions, softness.shares)
        is_new = window.landmarks.is_new[sharp] | (not prediction.is_localized)
        if self._is_non_rigid_turn(prediction):
            observations = _observations_of(window.landmarks.where(sharp))
            covariance = window.covariance.reshape(size, size)
            problem = NonRigidProblem(rigid.surfaces, rig, window.poses, covariance, observations)
            step = problem.adjust(twists, _NON_RIGID_STEPS, softness_of_blocks)
            weights, twists = is_new * step.associations.weights, step.twists
            information, gradient = step.normal_equations(shared_error_factor(weights) * weights)
        else:
            weights = is_new * associations.weights
            information, gradient = rigid.normal_equations(
                associations, shared_error_factor(weights) * weights
            )
            J = np.hstack([-to_error, np.zeros((6, size - 12)), to_error])
            information, gradient = J.T @ information @ J, J.T @ gradient
        return twists, *softened(information, gradient, *softness_of_blocks)
