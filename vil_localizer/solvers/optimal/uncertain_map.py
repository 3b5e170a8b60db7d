"""Zeng's Gauss-Newton step for landmarks that have errors too (errors in variables).

A correspondence's two residuals r have the covariance C = σ²I + GΣGᵀ: pixel noise, plus the
landmark's covariance Σ seen through the Jacobian G. The loss is Student's t of rᵀC⁻¹r, since
the errors of real matches have heavy tails.
"""

import math
from functools import cached_property

import numpy as np

from ..._base import Array
from ...estimation import converge
from ...geometry import cross_rows, exp_rotation, generalized_eigh
from ..problem import Problem
from ..refine import linearize
from ..uncertainty import pooled_variances
from .stated_errors import StatedErrors

_MOST_ROUNDS = 10
_SETTLED_VARIANCE = 0.045  # relative; even a thousand residuals leave a variance this uncertain
_DEGREES_OF_FREEDOM = 4  # of Student's t; the usual choice (Lange et al. 1989)
_MOST_FALSE_RELIEF = 0.9  # of the information along any direction; the estimate can exceed 1

Variances = tuple[float, float]  # of a keypoint of scale 1 and of a segment's end, in pixels²


def _have_settled(last: Variances, new: Variances) -> bool:
    return all(abs(b - a) < _SETTLED_VARIANCE * a for a, b in zip(last, new, strict=True))


class UncertainMapFit:
    """The cost and its normal equations at one pose."""

    def __init__(
        self, problem: Problem, stated: StatedErrors, pose: Array, variances: Variances
    ) -> None:
        self._problem, self._stated, self.pose, self.variances = problem, stated, pose, variances
        self._point_count = problem.points.shape[1]
        self._is_line = np.arange(len(stated.scales)) >= self._point_count
        rows = self._rows(problem)
        self._residuals, self._G = rows[:, :, 6:], rows[:, :, :3] @ pose[:, :3]
        self._G_sigma = self._G @ stated.covariances
        self._of_map = self._G_sigma @ self._G.transpose(0, 2, 1)
        self._of_map[self._point_count :] *= np.eye(2)  # a line's two ends err independently
        of_pixels = np.where(self._is_line, variances[1], variances[0])[:, None, None]
        inverses = np.linalg.inv(self._of_map + of_pixels * np.eye(2))
        self._whitened = inverses @ self._residuals
        chi2 = self._residuals.transpose(0, 2, 1) @ self._whitened
        self._weights = inverses * (_DEGREES_OF_FREEDOM + 2) / (_DEGREES_OF_FREEDOM + chi2)
        self.cost = (_DEGREES_OF_FREEDOM + 2) * float(np.log1p(chi2 / _DEGREES_OF_FREEDOM).sum())

    def _rows(self, problem: Problem) -> Array:
        """(N, 2, 7): each residual's six derivatives by the step, then the residual."""
        table = linearize(problem, self.pose).reshape(7, 2, -1) / self._stated.scales
        return np.ascontiguousarray(table.T)

    @cached_property
    def _jacobians(self) -> Array:
        """Taken at the points' most likely places, they account for how C changes with the pose.

        Without that, the fit is drawn to the survey's viewpoint, where no error of depth shows.
        """
        points, count = self._problem.points.copy(), self._point_count
        points[:3] -= (self._whitened * self._G_sigma)[:count].sum(axis=1).T
        return self._rows(self._problem._replace(points=points))[:, :, :6]

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """Each correspondence's part of the normal equations."""
        weighted = self._jacobians.transpose(0, 2, 1) @ self._weights
        return weighted @ self._jacobians, -weighted @ self._residuals

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        return self._terms[0].sum(axis=0), self._terms[1].sum(axis=0)[:, 0]

    def moved(self, step: Array) -> "UncertainMapFit":
        pose = exp_rotation(step[3:]) @ self.pose
        pose[:, 3] += step[:3]
        return UncertainMapFit(self._problem, self._stated, pose, self.variances)

    def estimated_variances(self) -> Variances:
        """The pixel noise that the residuals need beyond the landmarks' (variance components)."""
        of_map, axes = np.linalg.eigh(self._of_map)
        of_map, squares = of_map.clip(0), (axes * self._residuals).sum(axis=1) ** 2
        kinds = np.array([~self._is_line, self._is_line], float)
        variances, spare = self.variances, max(squares.size - 6, 1) / squares.size
        for _ in range(_MOST_ROUNDS):
            of_pixels = (variances @ kinds)[:, None]
            shares = of_pixels / (of_pixels + of_map)
            sums = kinds @ np.hstack([shares**2 * squares, spare * shares])
            last, variances = variances, pooled_variances(*sums[:, :2].sum(1), *sums[:, 2:].sum(1))
            if _have_settled(last, variances):
                break
        return variances

    def _jackknifed(self) -> Array:
        """Fisher's information, but no more along any direction than the jackknife finds.

        The jackknife adds up how far the pose moves as each correspondence is left out. It shows
        where the pose hangs on a few whose errors are larger than stated.
        """
        H = self.equations[0]
        moves = np.linalg.solve(H - self._terms[0], self._terms[1])[:, :, 0] @ H
        excess, directions = generalized_eigh(moves.T @ moves, H)
        root = H @ directions
        return root / excess.clip(1) @ root.T

    def _false_relief(self) -> Array:
        """The information that the points' errors feign: the mean of δJᵀWδJ over those errors.

        Errors of depth look like relief, which seems to fix the direction from which a flat patch
        is seen.
        """
        count, F = self._point_count, np.zeros((6, 6))
        levers = cross_rows(self._G[:count, :, None], np.eye(3)) @ self.pose[:, :3].T
        weighted = (self._weights[:count] @ levers.reshape(-1, 2, 9)).reshape(levers.shape)
        spread = self._stated.covariances[:count, None] @ weighted
        F[3:, 3:] = levers.reshape(-1, 3).T @ spread.reshape(-1, 3)
        return F

    def information(self) -> Array:
        """Of the step. Where a share s of it is false relief, the sigma grows by 1 / (1 - s)."""
        H = self.equations[0]
        shares, directions = generalized_eigh(self._false_relief(), H)
        kept = H @ directions * (1 - shares.clip(0, _MOST_FALSE_RELIEF)) @ directions.T
        return kept @ self._jackknifed() @ kept.T

    def shared_depth_sigmas(self) -> tuple[float, float]:
        """How far the pose moves, in metres and radians, if all points are one sigma too deep.

        Neighbours are triangulated from the same few poses, so their depths err together. Maps
        store no correlations, so this is the extreme case. Depth is a point's least certain axis,
        as far as it is less certain than the others.
        """
        count, R = self._point_count, self.pose[:, :3]
        variances, axes = np.linalg.eigh(self._stated.covariances[:count])
        errors = axes[:, :, -1] * np.sqrt(variances[:, 2:] - variances[:, 1:2])
        rays = self._problem.points[:3].T + self.pose[:, 3] @ R
        errors[(errors * rays).sum(axis=1) < 0] *= -1
        pulls = self._weights[:count] @ self._G[:count] @ errors[:, :, None]
        step = np.linalg.solve(self.equations[0], (pulls * self._jacobians[:count]).sum((0, 1)))
        return math.hypot(*step[:3]), math.hypot(*step[3:])


def fit_in_uncertain_map(
    problem: Problem, stated: StatedErrors, pose: Array, variances: Variances
) -> UncertainMapFit:
    """Fits the pose and the pixel noise in turn. Raises LinAlgError if the pose is left free."""
    fit = UncertainMapFit(problem, stated, pose, variances)
    for done in range(_MOST_ROUNDS):
        variances = fit.estimated_variances()
        if done and _have_settled(fit.variances, variances):
            break
        fit = converge(UncertainMapFit(problem, stated, fit.pose, variances))[0]
    return fit
