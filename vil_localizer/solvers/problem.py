"""Checks the caller's correspondences and lays them out for the kernels.

Correspondences are numbered points first, then lines. Inside the solvers a pose is the 3x4
matrix [R t] that takes map coordinates, less the problem's origin, to the camera.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from .._jit import kernel
from ..errors import InputError
from ..geometry import sort_in_place

BEARING_ROWS = 6
MAX_ROBUST_CORRESPONDENCES = 20_000
MAX_OPTIMAL_CORRESPONDENCES = 2_000_000
_ORIGIN_SAMPLES = 63


@dataclass(frozen=True, eq=False)
class Pose:
    """A solved pose.

    `covariance` is 6x6: the camera's position in the map, then its rotation about the map's axes.
    The inliers are boolean masks over the given correspondences. The sigmas are the estimated
    pixel noise, NaN for a kind that took no part. `search_is_complete` tells that the robust
    solver's branch-and-bound ran to its end. `shared_depth_sigmas`, in metres and radians, is what
    `covariance` leaves out if the points' depths err together.
    """

    T_camera_map: Array
    covariance: Array
    point_inliers: Array
    line_inliers: Array
    point_sigma_px: float
    line_sigma_px: float
    search_is_complete: bool = False
    shared_depth_sigmas: tuple[float, float] = (0.0, 0.0)


class Problem(NamedTuple):
    """One column a correspondence, so that loops over them vectorize."""

    K: Array
    points: Array  # rows: X Y Z, then normalized x y, or a bearing's x y z
    lines: Array  # rows: X Y Z of both ends, then normalized x y of both image ends
    origin: Array


def checked_array(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    """`value` as finite float64 of this shape, in which -1 stands for any length."""
    try:
        array = np.ascontiguousarray(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers") from None
    if array.size == 0 and shape[0] == -1 and len(array) == 0:
        return np.empty((0, *shape[1:]))
    if array.shape[1:] != shape[1:] or shape[0] not in (-1, len(array)):
        wanted = str(shape).replace("-1", "n")
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    if not (np.vdot(array, array) < np.inf or np.isfinite(array).all()):  # the first is quicker
        first = np.argwhere(~np.isfinite(array))[0][0]
        raise InputError(f"{name} has a NaN or an infinity in row {first}")
    return array


def _checked_pair(
    image: ArrayLike | None, space: ArrayLike | None, kind: str, ends: tuple[int, ...]
) -> tuple[Array, Array]:
    if image is None and space is None:
        return np.empty((0, *ends, 2)), np.empty((0, *ends, 3))
    if image is None or space is None:
        raise InputError(f"{kind}2d and {kind}3d must be given together")
    image = checked_array(image, f"{kind}2d", (-1, *ends, 2))
    space = checked_array(space, f"{kind}3d", (-1, *ends, 3))
    if len(image) != len(space):
        raise InputError(f"{kind}2d has {len(image)} rows but {kind}3d has {len(space)}")
    return image, space


def _checked_bearings(value: ArrayLike) -> Array:
    bearings = checked_array(value, "bearings", (-1, 3))
    lengths = np.linalg.norm(bearings, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(f"bearings has the zero vector in row {lengths.argmin()}")
    return bearings / lengths


@kernel
def _first_pointlike(lines: Array) -> int:
    for i in range(len(lines)):
        apart = False
        for axis in range(lines.shape[2]):
            apart = apart or lines[i, 0, axis] != lines[i, 1, axis]
        if not apart:
            return i
    return -1


@kernel
def _columns(K: Array, image: Array, space: Array, origin: Array) -> Array:
    ends = image.shape[1]
    table = np.empty((5 * ends, len(image)))
    for end in range(ends):
        for i in range(len(image)):
            for axis in range(3):
                table[3 * end + axis, i] = space[i, end, axis] - origin[axis]
            y = (image[i, end, 1] - K[1, 2]) / K[1, 1]
            table[3 * ends + 2 * end, i] = (image[i, end, 0] - K[0, 2] - K[0, 1] * y) / K[0, 0]
            table[3 * ends + 2 * end + 1, i] = y
    return table


@kernel
def _central_point(places: Array) -> Array:
    """A median, which far outliers cannot drag away from the scene."""
    step, centre = len(places) // _ORIGIN_SAMPLES + 1, np.zeros(3)
    sample = np.empty(-(-len(places) // step))
    for axis in range(3 if len(places) else 0):
        for k in range(len(sample)):
            sample[k] = places[k * step, 0, axis]
        sort_in_place(sample)
        centre[axis] = sample[len(sample) // 2]
    return centre


@kernel
def _tables(
    K: Array, points2d: Array, points3d: Array, lines2d: Array, lines3d: Array
) -> tuple[Array, Array, Array]:
    origin = _central_point(points3d if len(points3d) >= len(lines3d) else lines3d)
    return _columns(K, points2d, points3d, origin), _columns(K, lines2d, lines3d, origin), origin


def make_problem(
    K: ArrayLike,
    points2d: ArrayLike | None,
    points3d: ArrayLike | None,
    lines2d: ArrayLike | None,
    lines3d: ArrayLike | None,
    limit: int,
    bearings: ArrayLike | None = None,
) -> Problem:
    K = checked_array(K, "K", (3, 3))
    (fx, _, _), (below, fy, _), (left, middle, corner) = K.tolist()
    if 0 in (fx, fy, corner) or abs(below) + abs(left) + abs(middle) > 1e-9 * abs(fx):
        raise InputError("K must be upper triangular, with no zero on its diagonal")
    K = K if corner == 1 else K / corner
    if bearings is not None:
        if points2d is not None:
            raise InputError("give either points2d or bearings")
        bearings = _checked_bearings(bearings)
        points2d = bearings[:, :2]
    points2d, points3d = _checked_pair(points2d, points3d, "points", ())
    lines2d, lines3d = _checked_pair(lines2d, lines3d, "lines", (2,))
    count = len(points2d) + len(lines2d)
    if count > limit:
        raise InputError(f"{count} correspondences exceed this solver's limit of {limit}")
    for name, lines in (("lines2d", lines2d), ("lines3d", lines3d)):
        if len(lines) and (index := _first_pointlike(lines)) >= 0:
            raise InputError(f"{name} has the same point for both ends in row {index}")
    points, lines, origin = _tables(K, points2d[:, None], points3d[:, None], lines2d, lines3d)
    if bearings is not None:
        points = np.ascontiguousarray(np.vstack([points[:3], bearings.T]))
    return Problem(K, points, lines, origin)


@kernel
def size_of(problem: Problem) -> int:
    return problem.points.shape[1] + problem.lines.shape[1]


@kernel
def _take_columns(table: Array, members: Array, offset: int) -> Array:
    count = 0
    for member in members:
        count += 0 <= member - offset < table.shape[1]
    taken, count = np.empty((len(table), count)), 0
    for member in members:
        if 0 <= member - offset < table.shape[1]:
            for k in range(len(table)):
                taken[k, count] = table[k, member - offset]
            count += 1
    return taken


@kernel
def subproblem(problem: Problem, members: Array) -> Problem:
    points = _take_columns(problem.points, members, 0)
    lines = _take_columns(problem.lines, members, problem.points.shape[1])
    return Problem(problem.K, points, lines, problem.origin)
