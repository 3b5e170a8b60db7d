"""The rigid adjustment: the landmarks move onto the cloud as one body (Ding et al. 2018).

A correction is a position and a rotation about `pivot`, which is the newest camera.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...geometry import (
    cross_rows,
    exp_rotation,
    generalized_eigh,
    make_transform,
    softened,
    transform_points,
)
from .surfaces import Associations, Surfaces

_PROBE_VOXELS = 2.0
_PROBED_DIRECTIONS = 3
_PROBE_NOISE_SIGMAS = 0.3
_DECOY_VOXELS = 5.0
# Landmarks err together, through the calibration and the cloud; more than this many add little.
_EFFECTIVE_LANDMARKS = 150


def shared_error_factor(weights: Array) -> float:
    return 1 / (1 + float(weights.sum()) / _EFFECTIVE_LANDMARKS)


class Softness(NamedTuple):
    """The weakest corrections, and the real share of the linearized stiffness against each."""

    directions: Array
    shares: Array


UNSOFTENED = Softness(np.empty((0, 6)), np.empty(0))


@dataclass(frozen=True, eq=False)
class RigidProblem:
    surfaces: Surfaces
    places: Array
    covariances: Array
    pivot: Array
    prior_information: Array
    _known_associations: dict[tuple[bytes, float], Associations] = field(
        default_factory=dict, init=False
    )

    def transform(self, correction: Array) -> Array:
        R = exp_rotation(correction[3:])
        return make_transform(R, self.pivot + correction[:3] - R @ self.pivot)

    def thinned(self, count: int) -> "RigidProblem":
        step = len(self.places) // count + 1
        places, covariances = self.places[::step].copy(), self.covariances[::step].copy()
        return replace(self, places=places, covariances=covariances)

    def associations(self, correction: Array, blur: float = 0.0) -> Associations:
        """`blur` is added to every landmark's sigma, to widen the reach of early steps."""
        key = correction.tobytes(), blur
        if (
            key not in self._known_associations
        ):  # a fit, its checks and its answer ask for the same ones
            places = transform_points(self.transform(correction), self.places)
            self._known_associations[key] = self.surfaces.associate(places, self.covariances, blur)
        return self._known_associations[key]

    def normal_equations(self, associations: Associations, weights: Array) -> tuple[Array, Array]:
        J = (
            np.hstack(
                [
                    associations.directions,
                    cross_rows(self.places - self.pivot, associations.directions),
                ]
            )
            / associations.sigmas[:, None]
        )
        return (J.T * weights) @ J, -J.T @ (weights * associations.residuals)

    def softened_equations(
        self, associations: Associations, softness: Softness
    ) -> tuple[Array, Array]:
        return softened(
            *self.normal_equations(
                associations, shared_error_factor(associations.weights) * associations.weights
            ),
            *softness,
        )

    def adjust(self, correction: Array, blurs: tuple[float, ...], softness: Softness) -> Array:
        """Associate and take a step, once for each blur."""
        for blur in blurs:
            information, gradient = self.softened_equations(
                self.associations(correction, blur), softness
            )
            prior = self.prior_information
            correction = correction + np.linalg.solve(
                information + prior, gradient - prior @ correction
            )
        return correction

    def softness(self, correction: Array) -> Softness:
        """Associations with points, and with noisy planes, look stiff in every direction.

        So the weakest directions are tried: a stiff one pulls the landmarks back even after they
        are associated anew. Along a bare corridor or an open road, nothing does.
        """
        associations, offsets = self.associations(correction), self.places - self.pivot
        information, _ = self.normal_equations(associations, associations.weights)
        levers = np.concatenate(
            [np.tile(np.eye(3), (len(offsets), 1, 1)), cross_rows(offsets[:, None], np.eye(3))],
            axis=2,
        ).reshape(-1, 6)
        motion = levers.T @ levers / len(offsets) + 1e-9 * np.eye(6)
        stiffnesses, directions = generalized_eigh(information, motion)
        directions = directions.T[:_PROBED_DIRECTIONS]  # each moves the landmarks a metre
        size = _PROBE_VOXELS * self.surfaces.voxel_size
        shares = []
        for stiffness, direction in zip(np.maximum(stiffnesses, 1e-9), directions, strict=False):
            behind, ahead = (
                self.normal_equations(
                    self.associations(correction + sign * size * direction), associations.weights
                )[1]
                for sign in (-1, 1)
            )
            pull = (behind - ahead) @ direction - _PROBE_NOISE_SIGMAS * np.sqrt(stiffness)
            shares.append(pull / (2 * size * stiffness))
        return Softness(directions, np.clip(shares, 0, 1))

    def leads_over_decoys(self, correction: Array) -> Array:
        """In sigmas, how much better the landmarks fit here than a little way off, as (axis, side).

        The shifts are level, since any place at the right height has the ground. The axes run
        along and across the landmarks, and so along and across a road or a corridor.
        """
        here = self.associations(correction).weights
        axes = (
            np.linalg.eigh(np.cov(self.places[:, :2].T))[1].T
            * _DECOY_VOXELS
            * self.surfaces.voxel_size
        )
        shifts = [np.append(side * axis, np.zeros(4)) for axis in axes for side in (1, -1)]
        gains = np.array([here - self.associations(correction + shift).weights for shift in shifts])
        return (gains.sum(axis=1) / (np.linalg.norm(gains, axis=1) + 1e-9)).reshape(2, 2)
