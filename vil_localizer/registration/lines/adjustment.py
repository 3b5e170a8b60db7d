"""Fits a camera's pose to the map's lines, pairing anew as it improves (Yu et al. 2020)."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...estimation import converge
from ...geometry import cross, pose_error, rotate, scale, with_error
from ...messages import MapLines
from ..hypotheses import Gaussian, Minimum, distinct
from .pairing import LinePairs, pair_lines
from .picture import Picture

_COARSE_CHI2 = 0.5  # of a step; the blurred cost need only lead into the basin of a minimum
_cost = attrgetter("cost")


@kernel
def _normal_equations(frames: Array, pairs: LinePairs, T_map_camera: Array) -> tuple[Array, Array]:
    """HᵀH and Hᵀr of each segment's offset and angle, by the error of the pose."""
    information, gradient, J = np.zeros((6, 6)), np.zeros(6), np.empty((2, 6))
    for s in range(len(frames)):
        x, y, cos, sin = frames[s, 0], frames[s, 1], frames[s, 2], frames[s, 3]
        normal = rotate(T_map_camera, (-sin, cos, x * sin - y * cos))
        for part, ray in enumerate(((x, y, 1.0), (cos, sin, 0.0))):
            by_shift = scale(normal, -pairs.nearness[s, part])
            by_turn = cross(normal, rotate(T_map_camera, ray))
            for i in range(3):
                J[part, i], J[part, 3 + i] = by_shift[i], by_turn[i]
        weights = pairs.weights[s, 0] / pairs.spreads[s], pairs.weights[s, 1]
        for part in range(2):
            for i in range(6):
                gradient[i] -= J[part, i] * pairs.weights[s, part] * pairs.residuals[s, part]
                for j in range(6):
                    information[i, j] += weights[part] * J[part, i] * J[part, j]
    return information, gradient


@dataclass(frozen=True, eq=False)
class LineAdjustment:
    """One image against some lines. `blur` widens the lines, by sigmas of position and rotation."""

    picture: Picture
    lines: MapLines
    prior: Gaussian
    blur: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def variances(self) -> Array:
        return np.trace(self.lines.covariances, axis1=1, axis2=2) / 3 + self.blur[0] ** 2

    def minima(self, starts: list[Array], spread: Array) -> list["LineMinimum"]:
        """The distinct minima near the starts, best first. `spread` is a start's covariance."""
        metres, radians = np.sqrt(spread.diagonal().reshape(2, 3).mean(axis=1))
        blurred = replace(self, blur=(metres, radians))
        coarse = [converge(LineFit(blurred, T), converged_chi2=_COARSE_CHI2)[0] for T in starts]
        coarse = distinct(sorted(coarse, key=_cost))
        fine = [converge(LineFit(self, fit.pose))[0] for fit in coarse]
        return [fit.as_minimum() for fit in distinct(sorted(fine, key=_cost))]


@dataclass(frozen=True, eq=False)
class LineFit:
    """The adjustment, linearized at a T_map_camera."""

    problem: LineAdjustment
    pose: Array

    @cached_property
    def pairs(self) -> LinePairs:
        problem = self.problem
        lines = problem.lines.ends, problem.variances
        return pair_lines(problem.picture, *lines, problem.blur[1], self.pose)

    @cached_property
    def _from_prior(self) -> Array:
        return pose_error(self.pose, self.problem.prior.pose)

    @cached_property
    def cost(self) -> float:
        of_prior = self._from_prior @ self.problem.prior.information @ self._from_prior
        return float(of_prior - 2 * self.pairs.log_ratios.sum())

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        information, gradient = _normal_equations(
            self.problem.picture.frames, self.pairs, self.pose
        )
        of_prior = self.problem.prior.information
        return information + of_prior, gradient - of_prior @ self._from_prior

    def moved(self, step: Array) -> "LineFit":
        return LineFit(self.problem, with_error(self.pose, step))

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.equations[0])

    def as_minimum(self) -> "LineMinimum":
        pairs = self.pairs
        nearness = np.average(pairs.nearness[:, 0], weights=pairs.certainties)
        evidence, distance = float(pairs.log_ratios.sum()), 1 / max(nearness, 1e-3)
        return LineMinimum(self.pose, self.covariance, evidence, distance, pairs)


@dataclass(frozen=True, eq=False)
class LineMinimum(Minimum):
    pairs: LinePairs
