"""Fits a body of landmarks to the cloud (Ding et al. 2018, section IV-B).

The unknowns are the camera's `pose_error` from the prior's mean, and then the body's modes, which
move the keyframes and the landmarks together. A body without modes gives the rigid adjustment.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base import Array
from ...estimation import CONVERGED_CHI2, converge
from ...geometry import generalized_eigh, pose_error, skew, with_error
from .body import Body
from .surfaces import EDGES, Likelihoods, Surfaces

_COARSEST_LEVEL = 4
_COARSE_CHI2 = 1.0  # a coarse level need only bring the fit within a sigma of its minimum
_PLAUSIBLE_SHARE, _FLAWLESS_SHARE = 0.7, 0.85
_STRAYS = 0.15  # the share of landmarks on things that the cloud does not have
_STRAY_GAP = 0.12  # how far those lie from it, in units of the body's range
_HIT_ODDS = 2 * math.log((1 - _STRAYS) / _STRAYS)  # of a hit, over a miss
_TURNS = np.array([skew(-axis) for axis in np.eye(3)]).reshape(3, 9)


@dataclass(frozen=True, eq=False)
class Adjustment:
    surfaces: Surfaces
    body: Body
    T_map_camera: Array  # the prior's mean
    covariance: Array  # the prior's, of the pose

    @cached_property
    def start(self) -> "CloudFit":
        return CloudFit(self, np.zeros(len(self.information)))

    def placed(self, T_map_camera: Array, modes: Array) -> "CloudFit":
        return CloudFit(self, np.append(pose_error(T_map_camera, self.T_map_camera), modes))

    @cached_property
    def information(self) -> Array:
        """The prior's information. Each mode has unit variance."""
        whole = np.eye(6 + self.body.modes.shape[2])
        whole[:6, :6] = np.linalg.inv(self.covariance)
        return whole

    @cached_property
    def spread(self) -> float:
        """How far the prior lets a typical landmark move, along one axis."""
        J = self.start.place_jacobians
        variances = ((J @ np.linalg.inv(self.information)) * J).sum(axis=(1, 2)) / 3
        return math.sqrt(np.median(variances))

    @cached_property
    def errors(self) -> Array:
        """The landmarks' own errors, along the map's axes."""
        return self.body.errors @ self.T_map_camera[:3, :3].T

    @cached_property
    def grain(self) -> Array:
        """The information that unevenly spread points give a fit by chance, even on a bare plane.

        Each landmark adds or takes a curvature of about one over a cell squared.
        """
        shares = self.body.shares
        J = (shares[:, None, None] * self.start.place_jacobians).reshape(3 * len(shares), -1)
        curvature = J.T @ J / max(np.linalg.norm(shares), 1.0) / self.surfaces.cell() ** 2
        return curvature + 1e-6 * self.information


@dataclass(frozen=True, eq=False)
class CloudFit:
    """The `Linearization` of an adjustment at these unknowns, on one level of its surfaces."""

    problem: Adjustment
    unknowns: Array
    level: int = 0

    def converged(self, spread: float, chi2: float = CONVERGED_CHI2) -> "CloudFit":
        """The minimum below this fit, whose landmarks may be `spread` metres from their places.

        It begins on the level that is as blurred as that, and ends on the sharpest.
        """
        fit, problem = self, self.problem
        levels = [n for n in range(1, _COARSEST_LEVEL + 1) if problem.surfaces.sigma(n) < spread]
        for level in reversed(levels):
            fit = converge(CloudFit(problem, fit.unknowns, level), converged_chi2=_COARSE_CHI2)[0]
        return converge(CloudFit(problem, fit.unknowns), converged_chi2=chi2)[0]

    def sharpened(self) -> "CloudFit":
        """From a minimum to the one beside it that allows for corners lying on edges."""
        return converge(replace(self, level=EDGES), converged_chi2=CONVERGED_CHI2 / 100)[0]

    def moved(self, step: Array) -> "CloudFit":
        return CloudFit(self.problem, self.unknowns + step, self.level)

    @cached_property
    def pose(self) -> Array:
        return with_error(self.problem.T_map_camera, self.unknowns[:6])

    @cached_property
    def _arms(self) -> Array:
        """From the camera to the landmarks."""
        body = self.problem.body
        return (body.places + body.modes @ self.unknowns[6:]) @ self.pose[:3, :3].T

    @property
    def places(self) -> Array:
        return self._arms + self.pose[:3, 3]

    @cached_property
    def place_jacobians(self) -> Array:
        J = np.empty((len(self._arms), 3, len(self.unknowns)))
        J[:, :, :3], J[:, :, 6:] = np.eye(3), self.pose[:3, :3] @ self.problem.body.modes
        J[:, :, 3:6] = (self._arms @ _TURNS).reshape(-1, 3, 3)
        return J

    @cached_property
    def _found(self) -> Likelihoods:
        problem = self.problem
        growths = np.sqrt((self._arms**2).sum(axis=1) / (problem.body.places**2).sum(axis=1))
        return problem.surfaces.likelihoods(self.places, problem.errors, growths, self.level)

    @property
    def _stray_density(self) -> float:
        return _STRAYS / (1 - _STRAYS) / (2 * _STRAY_GAP * self.problem.body.range)

    @cached_property
    def cost(self) -> float:
        gains = np.log1p(self._found.densities / self._stray_density)
        of_prior = self.unknowns @ self.problem.information @ self.unknowns
        return float(of_prior - 2 * self.problem.body.shares @ gains)

    @cached_property
    def _pulls(self) -> tuple[Array, Array]:
        """Each landmark's information, and the whole gradient. A likely stray counts for little."""
        densities, gradients, hessians, stretches = self._found
        weights = self.problem.body.shares / (densities + self._stray_density)
        means = gradients / (densities[:, None] + 1e-3 * self._stray_density)
        informations = gradients[:, None] * means[:, :, None] - hessians
        J = self.place_jacobians.reshape(-1, len(self.unknowns))
        gradient = (weights[:, None] * gradients).ravel() @ J
        outward = (weights * stretches / (self._arms**2).sum(axis=1))[:, None] * self._arms
        gradient[6:] += outward.ravel() @ J[:, 6:]
        return weights[:, None, None] * informations, gradient

    def _response(self, moves: Array) -> Array:
        """How the gradient falls as the landmarks make each of these (n, 3, k) moves."""
        rows = 3 * len(moves), -1
        return self.place_jacobians.reshape(rows).T @ (self._pulls[0] @ moves).reshape(rows)

    @cached_property
    def _principal(self) -> tuple[Array, Array, Array]:
        """The cloud's information, in units of its grain, and its gradient, along these axes."""
        J, grain = self.place_jacobians, self.problem.grain
        values, axes = generalized_eigh(self._response(J), grain)
        return values, self._pulls[1] @ axes, grain @ axes

    @property
    def equations(self) -> tuple[Array, Array]:
        """Newton's equations. Where the cost curves downward, the step still goes downhill."""
        (values, gradient, axes), prior = self._principal, self.problem.information
        return (axes * np.abs(values)) @ axes.T + prior, axes @ gradient - prior @ self.unknowns

    @cached_property
    def cloud_equations(self) -> tuple[Array, Array]:
        """What the cloud alone says, without the axes along which it has only its grain."""
        values, gradient, axes = self._principal
        shares = 1 - 1 / np.maximum(values, 1) ** 2
        return (axes * shares * values) @ axes.T, axes @ (shares * gradient)

    def mistaken_for(self, moves: Array) -> Array:
        """The changes of the unknowns that do to the fit what these (n, 3, k) moves do."""
        return np.linalg.solve(self.equations[0], self._response(moves))

    @cached_property
    def settled(self) -> "CloudFit":
        """Where the geometry does not hold the pose, it goes back to the prior's."""
        (information, gradient), prior = self.cloud_equations, self.problem.information
        return self.moved(np.linalg.solve(information + prior, gradient - prior @ self.unknowns))

    @cached_property
    def covariance(self) -> Array:
        """The pose's covariance."""
        return np.linalg.inv(self.cloud_equations[0] + self.problem.information)[:6, :6]

    @cached_property
    def _hits(self) -> Array:
        """Each landmark's probability of lying on the cloud, times its share."""
        densities = self._found.densities
        return self.problem.body.shares * densities / (densities + self._stray_density)

    @property
    def evidence(self) -> float:
        """Places are compared by hits, since the cost favours any place with sharp planes."""
        return float(_HIT_ODDS * self._hits.sum() - 0.5 * self.unknowns[6:] @ self.unknowns[6:])

    @property
    def share(self) -> float:
        """The share of the landmarks that lie on the cloud."""
        return float(self._hits.sum() / max(self.problem.body.shares.sum(), 1))

    @property
    def is_plausible(self) -> bool:
        return self.share >= _PLAUSIBLE_SHARE

    @property
    def is_flawless(self) -> bool:
        return self.share >= _FLAWLESS_SHARE

    def odds_against(self, other: "CloudFit") -> float:
        """By a paired test over the landmarks, which needs no model of their errors."""
        noise = max(_HIT_ODDS * float(np.linalg.norm(self._hits - other._hits)), 1.0)
        lead = (self.evidence - other.evidence) / noise
        return lead * abs(lead) / 2

    def gap_to(self, other: "CloudFit") -> float:
        """The RMS distance between the two places of each landmark."""
        return float(np.sqrt(((self.places - other.places) ** 2).sum(axis=1).mean()))
