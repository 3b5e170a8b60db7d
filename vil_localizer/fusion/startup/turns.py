"""Fits the clock offset and the camera-IMU rotation to turns that both sensors saw.

The unknowns are a further turn of the mount, the clock offset, the gyroscope's bias, and the share
by which a wrong focal length scales what the camera sees of pan and tilt.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...geometry import cross_rows, exp_rotation, log_rotation, nearest_rotation
from .first_guess import GYRO_BIAS_SIGMA

MAX_OFFSET_S = 0.2
_OFFSETS_S = np.linspace(-1.1, 1.1, 45) * MAX_OFFSET_S
_STEPS = 6
_TRACK_SIGMA_PX = 0.3
_LEAST_SIGMA, _SHARED_ERROR = 3e-4, 0.01  # of a turn: in radians, and as a share of it
_CAUCHY_CHI2 = 6.0
_SIGMAS = np.array([*[math.radians(5)] * 3, MAX_OFFSET_S, *[GYRO_BIAS_SIGMA] * 3, 0.05])
_WRONG_MOUNT_SIGMA = math.radians(60)
_WRONG_MOUNT_CHI2 = 30.0  # for the odds against it, and the wider prior


class Turn(NamedTuple):
    """The rotation between two images, in the camera's axes."""

    vector: Array
    root: Array  # of its information
    seconds: float
    felt: Array  # by the gyroscope, in its own axes, at each of the offsets


def make_turn(R: Array, information: Array, span_s: Array, samples: Array) -> Turn:
    """`information` is for tracks good to a pixel. The span is in the samples' time."""
    vector, times = log_rotation(R), samples[:, 0]
    covariance = _TRACK_SIGMA_PX**2 * np.linalg.inv(information + np.eye(3))
    covariance += (_LEAST_SIGMA**2 + _SHARED_ERROR**2 * vector @ vector) * np.eye(3)
    steps = 0.5 * (samples[1:, 1:4] + samples[:-1, 1:4]) * np.diff(times)[:, None]
    angles = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
    ends = np.array([np.interp(span_s[:, None] + _OFFSETS_S, times, axis) for axis in angles.T])
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    return Turn(vector, root, float(span_s[1] - span_s[0]), (ends[:, 1] - ends[:, 0]).T)


@dataclass(frozen=True, eq=False)
class TurnFit:
    R_imu_camera: Array
    offset_s: float  # from the one that the turns were made with
    covariance: Array  # of the rotation, about the IMU's axes, and the offset
    cost: float
    unexplained: float  # the median turn's miss, as a share of how much the turns vary


def _decorrelated(table: Array) -> Array:
    """Rows, less what the last turn's residual foretells. The camera takes some of its travel for
    turning, and that error lasts as long as the travel does.
    """
    residuals = table[:, :, -1]
    share = np.clip(np.vdot(residuals[1:], residuals[:-1]) / (residuals**2).sum(), 0, 0.95)
    return np.concatenate([math.sqrt(1 - share**2) * table[:1], table[1:] - share * table[:-1]])


class TurnProblem:
    def __init__(self, turns: list[Turn], R_stated: Array, is_guess: bool = False) -> None:
        self._seen, self._roots, self._seconds, self._felt = map(np.array, zip(*turns, strict=True))
        self._R_stated, self._is_guess = R_stated, is_guess

    @property
    def rate_ratio(self) -> float:
        """How many times faster than the images the gyroscope turns."""
        felt = np.linalg.norm(self._felt[:, len(_OFFSETS_S) // 2], axis=1)
        return float(np.median(felt) / np.median(np.linalg.norm(self._seen, axis=1)))

    def solve(self, offset_s: float) -> list[TurnFit]:
        """Local fits from this offset and from wherever a scan points, the best first."""
        seen = self._seen / self._seconds[:, None]
        felt = self._felt / self._seconds[:, None, None]
        products = np.einsum("ngi,nj->gij", felt - felt.mean(axis=0), seen - seen.mean(axis=0))
        squares = ((felt - felt.mean(axis=0)) ** 2).sum(axis=(0, 2))
        as_stated = squares - 2 * np.einsum("gij,ij->g", products, self._R_stated)
        at_best = squares - 2 * np.linalg.svd(products, compute_uv=False).sum(axis=1)
        product = products[at_best.argmin()]
        # With turns about one axis alone, the stated mount decides the rest.
        R_free = nearest_rotation(product + 1e-3 * np.linalg.norm(product) * self._R_stated)
        fits = [
            self._fit(self._R_stated, offset_s, self._is_guess),
            self._fit(self._R_stated, _OFFSETS_S[as_stated.argmin()], self._is_guess),
            self._fit(R_free, _OFFSETS_S[at_best.argmin()], True),
        ]
        return sorted(fits, key=lambda fit: fit.cost)

    def _felt_at(self, offset_s: float) -> tuple[Array, Array]:
        spacing = _OFFSETS_S[1] - _OFFSETS_S[0]
        k = int(np.clip((offset_s - _OFFSETS_S[0]) // spacing, 1, len(_OFFSETS_S) - 3))
        share = (offset_s - _OFFSETS_S[k]) / spacing
        before, low, high, after = self._felt[:, k - 1 : k + 3].transpose(1, 0, 2)
        return low + share * (high - low), (after - before) / (3 * spacing)

    def _fit(self, R: Array, offset_s: float, is_mount_wrong: bool) -> TurnFit:
        sigmas, seconds = _SIGMAS.copy(), self._seconds[:, None]
        sigmas[:3] = _WRONG_MOUNT_SIGMA if is_mount_wrong else sigmas[:3]
        bias = np.median((self._felt_at(offset_s)[0] - self._seen @ R.T) / seconds, axis=0)
        rest, J = np.array([offset_s, *bias, 0.0]), np.empty((len(seconds), 3, len(sigmas)))
        for _ in range(_STEPS):
            felt, by_offset = self._felt_at(rest[0])
            turned, gains = felt - seconds * rest[1:4], 1 + rest[4] * np.array([1, 1, 0])
            J[:, :, :3] = cross_rows(R.T, turned[:, None])
            J[:, :, 3], J[:, :, 4:7] = by_offset @ R, -seconds[:, :, None] * R.T
            J[:, :, 7] = self._seen * [1, 1, 0]
            misses = self._seen - gains * (turned @ R)
            table = self._roots @ np.concatenate([J, misses[:, :, None]], axis=2)
            chi2 = (table[:, :, -1] ** 2).sum(axis=1)
            misfit = max(float(np.median(chi2)) / 2.37, 1.0)  # the median for three freedoms
            table = _decorrelated(table / np.sqrt(misfit + chi2 / _CAUCHY_CHI2)[:, None, None])
            rows, residuals = table[:, :, :-1].reshape(-1, len(sigmas)), table[:, :, -1].ravel()
            off = np.append(log_rotation(R @ self._R_stated.T), rest) / sigmas
            covariance = np.linalg.inv(rows.T @ rows + np.diag(sigmas**-2))
            step = covariance @ (rows.T @ residuals - off / sigmas)
            R, rest = exp_rotation(step[:3]) @ R, rest + step[3:]
            rest[0] = np.clip(rest[0], _OFFSETS_S[0], _OFFSETS_S[-1])
        cost = _CAUCHY_CHI2 * np.log1p(chi2 / _CAUCHY_CHI2).sum() + off @ off
        cost += _WRONG_MOUNT_CHI2 * is_mount_wrong
        sizes = np.linalg.norm([misses, self._seen - self._seen.mean(axis=0)], axis=2)
        unexplained = float(np.divide(*np.median(sizes, axis=1)))
        return TurnFit(R, float(rest[0]), covariance[:4, :4], float(cost), unexplained)
