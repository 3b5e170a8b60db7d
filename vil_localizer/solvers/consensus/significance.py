"""Whether a consensus is better than chance.

The measure is the expected number of equally good consensus sets among the same keypoints and
landmarks paired at random: the number of false alarms of a-contrario testing.
"""

import math

from ..._base import Array
from ..._jit import kernel
from ...geometry import apply, sort_in_place
from ..problem import Problem
from ..reprojection import line_error2, point_error2, segment_end, space_point

_WRONG_PAIRS = 3000
_PROBE_RADII = 6.0  # wrong pairs are counted this many thresholds out, to have enough of them


@kernel
def log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1.0) - math.lgamma(k + 1.0) - math.lgamma(n - k + 1.0)


@kernel
def _wrong_pair_share(
    problem: Problem, pose: Array, groups: Array, of_lines: bool, radius: float
) -> float:
    """How often a landmark falls within `radius` of some other correspondence's feature."""
    table = problem.lines if of_lines else problem.points
    size, offset = table.shape[1], problem.points.shape[1] if of_lines else 0
    hits = tried = 0
    for shift in range(1, size, size * size // _WRONG_PAIRS + 1):
        for i in range(size):
            j = i + shift - size * (i + shift >= size)
            A = apply(pose, space_point(table, i, 0))
            if of_lines:
                B, first = apply(pose, space_point(table, i, 1)), segment_end(table, j, 0)
                error2 = line_error2(problem.K, A, B, first, segment_end(table, j, 1))
            else:
                error2 = point_error2(problem.K, A, table, j)
            if groups[offset + i] != groups[offset + j]:
                hits, tried = hits + (error2 < radius * radius), tried + 1
    return hits / max(tried, 1)


@kernel
def _image_area_px2(problem: Problem) -> float:
    """The area over which features spread, as if evenly."""
    count, area = problem.points.shape[1] + 2 * problem.lines.shape[1], 1.0
    for axis in range(2):
        total = squares = 0.0
        for values in (problem.points[3 + axis], problem.lines[6 + axis], problem.lines[8 + axis]):
            for value in values:
                total, squares = total + value, squares + value * value
        variance = max(squares / count - (total / count) ** 2, 0.0)
        area *= math.sqrt(12 * variance) * abs(problem.K[axis, axis])
    return area


@kernel
def chance_densities(
    problem: Problem, pose: Array, groups: Array, max_error_px: float
) -> tuple[float, float]:
    """For points and for lines, c such that a wrong match is within r pixels with chance c r².

    Features that crowd together, or a pose that shrinks the map onto a few of them, raise it.
    """
    radius, even = _PROBE_RADII * max_error_px, math.pi / max(_image_area_px2(problem), 1.0)
    points = _wrong_pair_share(problem, pose, groups, False, radius) / radius**2
    lines = _wrong_pair_share(problem, pose, groups, True, radius) / radius**2
    return max(points, even), max(lines, even)


@kernel
def log_false_alarms(size: int, support: int, chance: float, tilt_chance: float) -> float:
    """For `support` of `size` correspondences, each as near as happens with this `chance`.

    Two of them fix four degrees of freedom. Roll and pitch can then steer a third anywhere if
    gravity is unknown (`tilt_chance` is 1), and otherwise over a small part of the image.
    """
    third = min(chance + tilt_chance, 1.0) * (support - 2) / 3 if tilt_chance > 0.0 else chance
    sets = log_choose(size, support) + log_choose(support, 2)
    return sets + math.log(max(third, chance)) + (support - 3) * math.log(min(chance, 1.0))


@kernel
def is_significant(size: int, chances: Array, tilt_chance: float, max_false_alarms: float) -> bool:
    """The tightest few inliers may be more telling than all of them. It sorts the `chances`."""
    sort_in_place(chances)
    for support in range(len(chances), 3, -1):
        alarms = log_false_alarms(size, support, chances[support - 1], tilt_chance)
        if alarms <= math.log(max_false_alarms):
            return True
    return False


@kernel
def least_telling_support(
    problem: Problem, radius_px: float, tilt_px: float, max_false_alarms: float
) -> int:
    """The smallest consensus that could beat chance if it were all within this radius."""
    size = problem.points.shape[1] + problem.lines.shape[1]
    even, support = math.pi / max(_image_area_px2(problem), 1.0), 4
    while support <= size:
        alarms = log_false_alarms(size, support, even * radius_px**2, even * tilt_px**2)
        if alarms <= math.log(max_false_alarms):
            break
        support += 1
    return support
