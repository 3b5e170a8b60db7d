"""Fits a body of landmarks to the cloud, from coarse to fine (Ding et al. 2018).

The unknowns are the camera's `pose_error` from the prior's mean, and then its modes, which move the
keyframes and the landmarks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base import Array
from ...geometry import (
    cross_rows,
    generalized_eigh,
    pose_error,
    softened,
    transform_points,
    with_error,
)
from .body import Body
from .profile import STEPS, matched_gaussian
from .surfaces import Associations, Surfaces

# The shares of the start's uncertainty by which each step widens the landmarks' own.
_COARSE_TO_FINE = (0.5, 0.2, 0.08, 0.03, 0.01, 0.0, 0.0)
_BENT_VARIANCE = 0.1  # of a mode that a fit has placed, as a share of its prior's
_WEAK_DIRECTIONS = 4
_NEAREST_VOXELS, _FARTHEST_VOXELS = 2.0, 6.0  # limits to the sigma of what is tried along one
_ON_SURFACE_SIGMAS = 2.0
_PLAUSIBLE_SHARE, _FLAWLESS_SHARE = 0.7, 0.85
_STRAYS = 0.15  # the share of landmarks on things that the cloud does not have
_STRAY_GAP = 0.12  # how far those lie from it, in units of the body's range


@dataclass(frozen=True, eq=False)
class Adjustment:
    surfaces: Surfaces
    body: Body
    T_map_camera: Array  # the prior's mean
    covariance: Array  # the prior's, of the pose

    def fit(self, T_start: Array, spread: Array) -> "CloudFit":
        """Associate and step in turn. `spread` is the covariance of the start's error."""
        modes = np.zeros(self.body.modes.shape[2])
        start = np.append(pose_error(T_start, self.T_map_camera), modes)
        return self.fit_from(start, self._with_modes(spread))

    def refit(self, fit: "CloudFit", spread: Array) -> "CloudFit":
        """From another fit of this body, bent as it is there."""
        start = np.append(pose_error(fit.pose, self.T_map_camera), fit.unknowns[6:])
        return self.fit_from(start, self._with_modes(spread, _BENT_VARIANCE))

    def fit_from(self, unknowns: Array, spread: Array) -> "CloudFit":
        fit = CloudFit(self, unknowns)
        by_unknowns = fit.place_jacobians
        vague = by_unknowns @ spread @ by_unknowns.transpose(0, 2, 1)
        for share in _COARSE_TO_FINE:
            fit = self._step(fit, *fit.normal_equations(fit.associate(share * vague)))
        return fit

    def settled(self, fit: "CloudFit") -> "CloudFit":
        """Where the geometry does not hold the pose, it goes back to the prior's."""
        return self._step(fit, *fit.equations)

    def _step(self, fit: "CloudFit", information: Array, gradient: Array) -> "CloudFit":
        prior = self.information
        step = np.linalg.solve(information + prior, gradient - prior @ fit.unknowns)
        return CloudFit(self, fit.unknowns + step)

    def _with_modes(self, of_pose: Array, of_modes: float = 1.0) -> Array:
        whole = of_modes * np.eye(6 + self.body.modes.shape[2])
        whole[:6, :6] = of_pose
        return whole

    @cached_property
    def information(self) -> Array:
        return self._with_modes(np.linalg.inv(self.covariance))


@dataclass(frozen=True, eq=False)
class CloudFit:
    problem: Adjustment
    unknowns: Array

    @cached_property
    def pose(self) -> Array:
        return with_error(self.problem.T_map_camera, self.unknowns[:6])

    @cached_property
    def places(self) -> Array:
        body = self.problem.body
        return transform_points(self.pose, body.places + body.modes @ self.unknowns[6:])

    @cached_property
    def place_jacobians(self) -> Array:
        T, modes = self.pose, self.problem.body.modes
        turns = cross_rows((self.places - T[:3, 3])[:, None], np.eye(3))
        shifts = np.broadcast_to(np.eye(3), turns.shape)
        return np.concatenate([shifts, turns, T[:3, :3] @ modes], axis=2)

    def associate(self, widening: Array | float = 0.0) -> Associations:
        R, problem = self.pose[:3, :3], self.problem
        return problem.surfaces.associate(
            self.places, R @ problem.body.covariances @ R.T + widening
        )

    @cached_property
    def associations(self) -> Associations:
        return self.associate()

    def normal_equations(self, associations: Associations) -> tuple[Array, Array]:
        weights = self.problem.body.shares * associations.weights
        scaled = associations.directions / associations.sigmas[:, None]
        J = (scaled[:, None] @ self.place_jacobians)[:, 0]
        return (J.T * weights) @ J, -J.T @ (weights * associations.residuals)

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        """What the cloud alone says.

        Associations with points, and with noisy planes, look stiff in every direction, and each
        step along a weak one falls short. So the weakest are tried out, associating anew.
        """
        information, gradient = self.normal_equations(self.associations)
        levers = self.place_jacobians[:, :, :6].reshape(-1, 6)
        motion = 3 * levers.T @ levers / len(levers) + 1e-9 * np.eye(6)
        weakest = np.zeros((_WEAK_DIRECTIONS, len(gradient)))
        weakest[:, :6] = generalized_eigh(information[:6, :6], motion)[1].T[:_WEAK_DIRECTIONS]
        for direction in weakest:  # each moves the landmarks a metre
            claimed = direction @ information @ direction
            stiffness, offset = self._profile(direction)
            if claimed <= 0 or (stiffness > claimed and offset**2 * stiffness < 1):
                continue
            share = min(float(stiffness / claimed), 1.0) ** 0.5
            along = information @ direction
            gradient = gradient + along * (share**2 * offset - direction @ gradient / claimed)
            information = softened(information, gradient, direction[None], share)[0]
        return information, gradient

    def _profile(self, direction: Array) -> tuple[float, float]:
        problem, voxel = self.problem, self.problem.surfaces.voxel_size
        precision = direction @ problem.information @ direction
        sigma = np.clip(precision**-0.5, _NEAREST_VOXELS * voxel, _FARTHEST_VOXELS * voxel)
        moves = sigma * STEPS[:, None] * direction
        fits = [CloudFit(problem, self.unknowns + move) if move.any() else self for move in moves]
        gains = np.array([fit.gains for fit in fits])
        return matched_gaussian(gains, float(sigma))

    @cached_property
    def covariance(self) -> Array:
        """Of the pose."""
        return np.linalg.inv(self.equations[0] + self.problem.information)[:6, :6]

    @cached_property
    def _odds(self) -> Array:
        """Each landmark's likelihood if it lies on the cloud, over that if it lies anywhere."""
        found, gap = self.associations, _STRAY_GAP * self.problem.body.range
        sharpness = np.maximum(2 * gap / (np.sqrt(2 * np.pi) * found.sigmas), 1.0)
        return sharpness * np.exp(-0.5 * found.residuals**2)

    @cached_property
    def gains(self) -> Array:
        """What each landmark adds to the log-likelihood."""
        return self.problem.body.shares * np.log(_STRAYS + (1 - _STRAYS) * self._odds)

    @cached_property
    def evidence(self) -> float:
        """The log-likelihood of this place, against landmarks that ignore the cloud."""
        return float(self.gains.sum() - 0.5 * self.unknowns[6:] @ self.unknowns[6:])

    @property
    def surprise(self) -> float:
        """What the pose costs in the prior's log-likelihood."""
        return float(self.unknowns[:6] @ self.problem.information[:6, :6] @ self.unknowns[:6]) / 2

    @cached_property
    def share(self) -> float:
        """Of the landmarks that lie on the cloud."""
        is_on, shares = (
            np.abs(self.associations.residuals) < _ON_SURFACE_SIGMAS,
            self.problem.body.shares,
        )
        return float(is_on @ shares / max(shares.sum(), 1e-9))

    @property
    def is_plausible(self) -> bool:
        return self.share >= _PLAUSIBLE_SHARE

    @property
    def is_flawless(self) -> bool:
        return self.share >= _FLAWLESS_SHARE

    def odds_against(self, other: "CloudFit") -> float:
        """By a paired test over the landmarks, which needs no model of their errors."""
        lead = (self.evidence - other.evidence) / max(
            float(np.linalg.norm(self.gains - other.gains)), 1.0
        )
        return float(lead * abs(lead) / 2)

    def gap_to(self, other: "CloudFit") -> float:
        """The RMS distance between the two places of each landmark."""
        return float(np.sqrt(((self.places - other.places) ** 2).sum(axis=1).mean()))
