"""The non-rigid adjustment: keyframes, landmarks and anchor move together (Ding et al. 2018).

The filter's covariance over its clones is the prior. It already holds the IMU's preintegration and
the tracks' reprojection errors, so the cloud adds the difference between a landmark's cost with its
tie and without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..geometry import Rig
from ..geometry._point_update import PointUpdate, softened
from ..geometry._rotations import exp_twist
from ..geometry._transforms import invert, transform_points
from ..geometry._triangulation import Sightings, positions_and_covariances, with_priors
from ._rigid import Softness, shared_error_factor
from ._surfaces import Surfaces, Ties


@dataclass(frozen=True, eq=False)
class NonRigidStep:
    """The window linearized at some twists of its pose blocks."""

    twists: Array
    alone: PointUpdate
    tied: PointUpdate
    ties: Ties

    def normal_equations(self, weights: Array) -> tuple[Array, Array]:
        weights = weights * self.alone.rows.in_front
        (tied, tied_gradient) = self.tied.information(weights)
        (alone, gradient) = self.alone.information(weights)
        return tied - alone, tied_gradient - gradient


@dataclass(frozen=True, eq=False)
class NonRigidProblem:
    surfaces: Surfaces
    rig: Rig
    clones: Array
    covariance: Array  # of the anchor and the clones
    sightings: Sightings

    def linearize(self, twists: Array) -> NonRigidStep:
        moves = exp_twist(twists.reshape(-1, 6))
        clones, cloud_move = moves[1:] @ self.clones, moves[0]
        alone = PointUpdate.linearize(self.sightings, self.rig, clones)
        views = self.rig.camera_poses(clones)
        places, covariances = positions_and_covariances(alone.rows, views)
        lost = ~np.isfinite(covariances).all(axis=(1, 2))
        places[lost], covariances[lost] = 0.0, 1e6 * np.eye(3)
        ties = self.surfaces.tie(transform_points(invert(cloud_move), places), covariances)
        roots = np.zeros((len(places), 3, 3))
        roots[:, 0] = ties.directions @ cloud_move[:3, :3].T / ties.cloud_sigmas[:, None]
        roots[lost] = 0.0
        tied = self.sightings._replace(
            prior_positions=transform_points(cloud_move, ties.targets), prior_weights=roots
        )
        return NonRigidStep(
            twists, alone, replace(alone, rows=with_priors(alone.rows, tied, views)), ties
        )

    def adjust(self, twists: Array, steps: int, softness: Softness) -> NonRigidStep:
        """Gauss-Newton, in the form that needs no inverse of the covariance."""
        step = self.linearize(twists)
        for _ in range(steps):
            weights = shared_error_factor(step.ties.weights) * step.ties.weights
            information, gradient = softened(*step.normal_equations(weights), *softness)
            system = information @ self.covariance + np.eye(len(gradient))
            step = self.linearize(
                self.covariance @ np.linalg.solve(system, gradient + information @ step.twists)
            )
        return step
