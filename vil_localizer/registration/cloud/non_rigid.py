"""The non-rigid adjustment: keyframes, landmarks and anchor move together (Ding et al. 2018).

The filter's covariance over its clones is the prior. It already holds the IMU's preintegration and
the tracks' reprojection errors, so the cloud adds the difference between a landmark's cost with its
association and without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...geometry import (
    Observations,
    PointUpdate,
    Rig,
    exp_twist,
    invert,
    positions_and_covariances,
    softened,
    transform_points,
    with_priors,
)
from .rigid import Softness, shared_error_factor
from .surfaces import Associations, Surfaces


@dataclass(frozen=True, eq=False)
class NonRigidStep:
    """The window linearized at some twists of its pose blocks."""

    twists: Array
    alone: PointUpdate
    associated: PointUpdate
    associations: Associations

    def normal_equations(self, weights: Array) -> tuple[Array, Array]:
        weights = weights * self.alone.rows.in_front
        (associated, associated_gradient) = self.associated.information(weights)
        (alone, gradient) = self.alone.information(weights)
        return associated - alone, associated_gradient - gradient


@dataclass(frozen=True, eq=False)
class NonRigidProblem:
    surfaces: Surfaces
    rig: Rig
    clones: Array
    covariance: Array  # of the anchor and the clones
    observations: Observations

    def linearize(self, twists: Array) -> NonRigidStep:
        moves = exp_twist(twists.reshape(-1, 6))
        clones, cloud_move = moves[1:] @ self.clones, moves[0]
        alone = PointUpdate.linearize(self.observations, self.rig, clones)
        views = self.rig.camera_poses(clones)
        places, covariances = positions_and_covariances(alone.rows, views)
        lost = ~np.isfinite(covariances).all(axis=(1, 2))
        places[lost], covariances[lost] = 0.0, 1e6 * np.eye(3)
        associations = self.surfaces.associate(
            transform_points(invert(cloud_move), places), covariances
        )
        roots = np.zeros((len(places), 3, 3))
        roots[:, 0] = (
            associations.directions @ cloud_move[:3, :3].T / associations.cloud_sigmas[:, None]
        )
        roots[lost] = 0.0
        associated = self.observations._replace(
            prior_positions=transform_points(cloud_move, associations.targets), prior_weights=roots
        )
        return NonRigidStep(
            twists,
            alone,
            replace(alone, rows=with_priors(alone.rows, associated, views)),
            associations,
        )

    def adjust(self, twists: Array, steps: int, softness: Softness) -> NonRigidStep:
        """Gauss-Newton, in the form that needs no inverse of the covariance."""
        step = self.linearize(twists)
        for _ in range(steps):
            weights = shared_error_factor(step.associations.weights) * step.associations.weights
            information, gradient = softened(*step.normal_equations(weights), *softness)
            system = information @ self.covariance + np.eye(len(gradient))
            step = self.linearize(
                self.covariance @ np.linalg.solve(system, gradient + information @ step.twists)
            )
        return step
