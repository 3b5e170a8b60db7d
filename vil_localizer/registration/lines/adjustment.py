"""Fits a camera's pose to the map's lines, pairing anew as it improves (Yu et al. 2020)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base import Array
from ...geometry import cross_rows, lengths, plane_normals, pose_error, with_error
from ...messages import MapLines
from .pairing import LinePairs, pair_lines

# The shares of the start's sigmas by which each step widens the lines' own.
_COARSE_TO_FINE = (0.8, 0.55, 0.35, 0.2, 0.1, 0.0, 0.0)
MIN_SEGMENTS = 3
_MIN_PAIRS = 8
_FLAWLESS_SHARE = 0.45
# Segments err together, so in a wrong building the best place leads by this, and not by 1.
_CHANCE_LEAD = 2.5
_ENDS_SHARE = 0.5  # the two ends of a line err together


@dataclass(frozen=True, eq=False)
class Picture:
    """The segments of one image."""

    segments: Array
    bounds: Array
    focal_px: float

    @cached_property
    def normals(self) -> Array:
        """Of each segment's plane, scaled to give distances in pixels."""
        normals = plane_normals(self.segments)
        return self.focal_px * normals / np.hypot(*normals[:, :2].T)[:, None]

    def mirrored(self) -> "Picture":
        bounds = np.sort(self.bounds * [-1, 1], axis=0)
        return Picture(self.segments * [-1, 1], bounds, self.focal_px)


@dataclass(frozen=True, eq=False)
class LineAdjustment:
    picture: Picture
    lines: MapLines
    T_map_camera: Array  # the prior's mean
    covariance: Array

    @cached_property
    def information(self) -> Array:
        return np.linalg.inv(self.covariance)

    @cached_property
    def sigmas(self) -> Array:
        return np.sqrt(np.trace(self.lines.covariances, axis1=1, axis2=2) / 3)

    def shifted(self, shift: Array) -> "LineAdjustment":
        return replace(self, picture=replace(self.picture, segments=self.picture.segments + shift))

    def fit(self, T_start: Array, spread: Array) -> "LineFit":
        """Pair and step in turn. `spread` is the covariance of the start's error."""
        metres, radians = np.sqrt(spread.diagonal().reshape(2, 3).mean(axis=1))
        fit = LineFit(self, T_start)
        for share in _COARSE_TO_FINE:
            information, gradient = fit.normal_equations(fit.pair(share * metres, share * radians))
            gradient -= self.information @ pose_error(fit.pose, self.T_map_camera)
            step = np.linalg.solve(information + self.information, gradient)
            fit = LineFit(self, with_error(fit.pose, step))
        return fit


@dataclass(frozen=True, eq=False)
class LineFit:
    problem: LineAdjustment
    pose: Array  # T_map_camera

    def pair(self, metres: float = 0.0, radians: float = 0.0) -> LinePairs:
        problem, picture = self.problem, self.problem.picture
        ends = np.require(problem.lines.ends, requirements="W")  # or it would compile a second time
        lines = ends, np.hypot(problem.sigmas, metres), float(radians)
        return pair_lines(picture.segments, *lines, self.pose, picture.bounds, picture.focal_px)

    @cached_property
    def pairs(self) -> LinePairs:
        return self.pair()

    def normal_equations(self, pairs: LinePairs) -> tuple[Array, Array]:
        rows, R = np.flatnonzero(pairs.lines >= 0), self.pose[:3, :3]
        places = pairs.places[rows] - self.pose[:3, 3]
        roots = np.sqrt(_ENDS_SHARE * pairs.certainties[rows]) / pairs.sigmas_px[rows]
        normals = (roots[:, None] * self.problem.picture.normals[rows]) @ R.T
        by_place = normals[:, None] / (places @ R[:, 2:])
        # Turning the camera changes a depth too, but that hardly moves a point that is on its line.
        J = np.concatenate([-by_place, cross_rows(by_place, places)], axis=2).reshape(-1, 6)
        return J.T @ J, -J.T @ (roots[:, None] * pairs.offsets_px[rows]).ravel()

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.normal_equations(self.pairs)[0] + self.problem.information)

    @cached_property
    def evidence(self) -> float:
        """The log-likelihood of this pose, against segments that ignore the lines."""
        return float(self.pairs.gains.sum())

    @cached_property
    def range(self) -> float:
        """The typical distance of the paired lines."""
        distances = np.linalg.norm(self.pairs.places.mean(axis=1) - self.pose[:3, 3], axis=1)
        weights = self.pairs.certainties
        return float(weights @ distances / weights.sum()) if weights.sum() > 1e-6 else math.inf

    @property
    def surprise(self) -> float:
        """What the pose costs in the prior's log-likelihood."""
        error = pose_error(self.pose, self.problem.T_map_camera)
        return float(error @ self.problem.information @ error) / 2

    @cached_property
    def share(self) -> float:
        """Of the segments' length that lies on lines."""
        return float(
            np.average(self.pairs.certainties, weights=lengths(self.problem.picture.segments))
        )

    @property
    def is_plausible(self) -> bool:
        return bool(self.pairs.certainties.sum() >= _MIN_PAIRS)

    @property
    def is_flawless(self) -> bool:
        return self.is_plausible and self.share >= _FLAWLESS_SHARE

    def odds_against(self, other: "LineFit") -> float:
        return (self.evidence - other.evidence) / _CHANCE_LEAD

    def gap_to(self, other: "LineFit") -> float:
        metres, radians = np.linalg.norm(pose_error(self.pose, other.pose).reshape(2, 3), axis=1)
        return math.hypot(metres, radians * min(self.range, 1e3))
