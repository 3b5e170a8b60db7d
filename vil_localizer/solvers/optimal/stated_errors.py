"""Checks what the caller says of the landmarks' and the keypoints' errors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ...errors import InputError
from ..problem import Problem, checked_array

_ROUNDING = 1e-5  # of a covariance's trace; maps store float32


class StatedErrors(NamedTuple):
    """A row for each point, then for each line."""

    covariances: Array  # of its place in the map
    scales: Array  # of its pixel noise


def _checked_rows(value: ArrayLike, name: str, count: int, shape: tuple[int, ...]) -> Array:
    array = checked_array(value, name, (-1, *shape))
    if len(array) != count:
        raise InputError(f"{name} has {len(array)} rows for {count} correspondences")
    return array


def _checked_covariances(value: ArrayLike | None, name: str, count: int) -> Array:
    if value is None or not len(matrices := _checked_rows(value, name, count, (3, 3))):
        return np.zeros((count, 3, 3))
    rounding = _ROUNDING * np.abs(matrices.trace(axis1=1, axis2=2))
    is_skew = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2)) > rounding
    if (is_bad := is_skew | (np.linalg.eigvalsh(matrices)[:, 0] < -rounding)).any():
        raise InputError(f"{name} is not symmetric positive semidefinite in row {is_bad.argmax()}")
    return matrices


def stated_errors(
    problem: Problem,
    point_covariances: ArrayLike | None,
    line_covariances: ArrayLike | None,
    point_scales: ArrayLike | None,
) -> StatedErrors | None:
    """None if the caller gave none: the map is then exact, and all keypoints are alike."""
    if point_covariances is None and line_covariances is None and point_scales is None:
        return None
    n, m = problem.points.shape[1], problem.lines.shape[1]
    scales = np.ones(n + m)
    if point_scales is not None:
        scales[:n] = _checked_rows(point_scales, "point_scales", n, ())
        if not (scales > 0).all():
            raise InputError(f"point_scales is not positive in row {scales.argmin()}")
    of_points = _checked_covariances(point_covariances, "point_covariances", n)
    of_lines = _checked_covariances(line_covariances, "line_covariances", m)
    return StatedErrors(np.concatenate([of_points, of_lines]), scales)
