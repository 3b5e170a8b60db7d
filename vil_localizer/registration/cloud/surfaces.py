"""The cloud as a mixture of Gaussians, one to a cell, and the likelihood of a landmark on it.

Where a cell's normals agree its Gaussian is a disc, which gives a point-to-plane residual. Where
they do not it is a ball, which gives a point-to-point one. A landmark is associated with every
Gaussian by its posterior probability (Ding et al. 2018, equation 15), so the cost is smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel, light_kernel
from ...geometry import add, cross, dot, row, scale, set_row, sub
from ...messages import CloudPatch

_LEAST_SIGMA_VOXELS = 0.1  # a cloud sampled from a model has no noise, but thinning blurs its edges
EDGES = -1
_CELL_VOXELS = 3
_PLANE_SIGMA_VOXELS = 12**-0.5  # of a place that is anywhere within a voxel
_EDGE_ROUGHNESS_VOXELS = 0.15  # a point this rough is twice as likely to be an image's corner
_DISC_CELLS = 0.6  # the sigma at which a row of discs adds up to a flat plane
_BLUR_CELLS = 0.35  # a disc's thickness on the coarser levels
_GATE_CHI2 = 11.3  # holds 99% of a Gaussian
_COLUMNS = 256  # of the look-up table, along x and along y; it wraps around


class _Mixture(NamedTuple):
    size: float  # of a cell
    heads: Array  # the first Gaussian in each column of cells, or -1
    nexts: Array  # the next one in the same column, or -1
    means: Array
    informations: Array  # (3 n, 3)
    peaks: Array  # each one's density at its mean, times the area that it stands for


class Likelihoods(NamedTuple):
    """The density of surface at each landmark, per metre, and its derivatives by the place."""

    densities: Array
    gradients: Array
    hessians: Array
    stretches: Array  # the derivative by the logarithm of the landmark's growth


@kernel
def _sort_into_cells(points: Array, size: float, heads: Array, nexts: Array) -> tuple[Array, Array]:
    """Each point's row among the occupied cells, and those cells' lowest corners."""
    owners, corners, count = np.empty(len(points), np.int64), np.empty((len(points), 3)), 0
    for i in range(len(points)):
        x, y, z = scale(row(points, i), 1.0 / size)
        column = math.floor(x) % _COLUMNS, math.floor(y) % _COLUMNS
        cell, corner = heads[column], scale((np.floor(x), np.floor(y), np.floor(z)), size)
        while cell >= 0 and row(corners, cell) != corner:
            cell = nexts[cell]
        if cell < 0:
            cell, count = count, count + 1
            set_row(corners, cell, corner)
            nexts[cell], heads[column] = heads[column], cell
        owners[i] = cell
    return owners, corners[:count]


@kernel
def _sums(
    offsets: Array, normals: Array, weights: Array, owners: Array, flattening: float
) -> tuple[Array, Array]:
    """Each cell's first and second moments. Each point takes `flattening` off along its normal."""
    firsts, seconds = np.zeros((owners.max() + 1, 3)), np.zeros((owners.max() + 1, 3, 3))
    for i, cell in enumerate(owners):
        for a in range(3):
            firsts[cell, a] += weights[i] * offsets[i, a]
            for b in range(3):
                moment = offsets[i, a] * offsets[i, b] - flattening * normals[i, a] * normals[i, b]
                seconds[cell, a, b] += weights[i] * moment
    return firsts, seconds


@kernel
def _invert(rows: Array) -> Array:
    """Symmetric 3x3 matrices, in place and ten times as fast as numpy. Returns the determinants."""
    determinants = np.empty(len(rows) // 3)
    for i in range(len(determinants)):
        a, b, c = row(rows, 3 * i), row(rows, 3 * i + 1), row(rows, 3 * i + 2)
        determinants[i] = dot(a, cross(b, c))
        for axis, cofactors in enumerate((cross(b, c), cross(c, a), cross(a, b))):
            set_row(rows, 3 * i + axis, scale(cofactors, 1.0 / determinants[i]))
    return determinants


@light_kernel
def _fill_nearby(mixture: _Mixture, place: Vec3, reach: Vec3, nearby: Array) -> int:
    """The Gaussians whose means are in a box, and some more. Returns how many."""
    size, heads, nexts, means, _, _ = mixture
    low, high, count = scale(sub(place, reach), 1 / size), scale(add(place, reach), 1 / size), 0
    x0, y0 = math.floor(low[0]), math.floor(low[1])
    for x in range(x0, min(math.floor(high[0]) + 1, x0 + _COLUMNS)):
        for y in range(y0, min(math.floor(high[1]) + 1, y0 + _COLUMNS)):
            j = heads[x % _COLUMNS, y % _COLUMNS]
            while j >= 0:
                nearby[count] = j
                j, count = nexts[j], count + (abs(means[j, 2] - place[2]) < reach[2])
    return count


@light_kernel
def _add_gaussians(
    mixture: _Mixture,
    nearby: Array,
    place: Vec3,
    error: Vec3,
    growth: float,
    found: Likelihoods,
    i: int,
) -> None:
    """The landmark slides along its error to meet each Gaussian, which Sherman-Morrison solves."""
    _, _, _, means, informations, peaks = mixture
    gradient, hessian = found.gradients[i], found.hessians[i]
    for j in nearby:
        W = row(informations, 3 * j), row(informations, 3 * j + 1), row(informations, 3 * j + 2)
        offset = sub(row(means, j), place)
        give = dot(W[0], error), dot(W[1], error), dot(W[2], error)
        softening = 1.0 / (1.0 + dot(give, error))
        pull = dot(W[0], offset), dot(W[1], offset), dot(W[2], offset)
        slide = softening * dot(pull, error)  # in sigmas
        pull = sub(pull, scale(give, slide))
        if dot(pull, offset) < _GATE_CHI2:
            peak = peaks[j] / math.sqrt(1.0 + dot(give, error) / growth**2)
            density = peak * math.exp(-0.5 * dot(pull, offset))
            found.densities[i] += density - peak * math.exp(-0.5 * _GATE_CHI2)  # zero at the gate
            found.stretches[i] += density * slide**2
            for a in range(3):
                gradient[a] += density * pull[a]
                own = sub(add(scale(pull, pull[a]), scale(give, softening * give[a])), W[a])
                set_row(hessian, a, add(row(hessian, a), scale(own, density)))


@kernel
def _fill_likelihoods(
    mixture: _Mixture,
    places: Array,
    errors: Array,
    growths: Array,
    reaches: Array,
    found: Likelihoods,
) -> None:
    nearby = np.empty(len(mixture.means) + 1, np.int32)
    for i in range(len(places)):
        place, error = row(places, i), row(errors, i)
        count = _fill_nearby(mixture, place, row(reaches, i), nearby)
        _add_gaussians(mixture, nearby[:count], place, error, growths[i], found, i)


class Surfaces:
    """A patch of the cloud, of one point or more. From level 0 up, the cells double in size.

    The level `EDGES` is level 0 with more weight on edges, where an image's corners often lie. That
    sharpens a fit, but would favour any cluttered place over the true one.
    """

    def __init__(self, patch: CloudPatch) -> None:
        self._patch, self._levels = patch, dict[int, _Mixture]()

    def cell(self, level: int = 0) -> float:
        return _CELL_VOXELS * self._patch.voxel_size * 2 ** max(level, 0)

    def sigma(self, level: int) -> float:
        """Of an exact landmark's distance from a smooth plane."""
        if level > 0:
            return _BLUR_CELLS * self.cell(level)
        return _PLANE_SIGMA_VOXELS * self._patch.voxel_size

    def likelihoods(
        self, places: Array, errors: Array, growths: Array, level: int = 0
    ) -> Likelihoods:
        """`errors` are one sigma of each landmark, along the one direction that is uncertain.

        They are errors of pixels, so they grow with a landmark's distance. If they did not, a fit
        would gain by shrinking the scene.
        """
        errors = growths[:, None] * errors
        if level not in self._levels:
            self._levels[level] = self._mixture(level)
        widest = (_DISC_CELLS**2 + 1 / 6) * self.cell(level) ** 2  # with the points' own scatter
        reaches, count = np.sqrt(_GATE_CHI2 * (errors**2 + widest)), len(places)
        found = Likelihoods(*(np.zeros((count, *shape)) for shape in ((), (3,), (3, 3), ())))
        _fill_likelihoods(self._levels[level], places, errors, growths, reaches, found)
        return found

    def _mixture(self, level: int) -> _Mixture:
        patch, size = self._patch[:: 2 ** max(level, 0)], self.cell(level)
        points, normals = np.array(patch.positions, np.float64), patch.normals.astype(np.float64)
        heads, nexts = np.full((_COLUMNS, _COLUMNS), -1, np.int32), np.empty(len(points), np.int32)
        owners, corners = _sort_into_cells(points, size, heads, nexts)
        edge = _EDGE_ROUGHNESS_VOXELS * patch.voxel_size if level == EDGES else np.inf
        weights, disc = (
            1 + (patch.roughness.astype(float) / edge) ** 2,
            (_DISC_CELLS * size) ** 2,
        )
        points -= corners.take(owners, axis=0)
        means, matrices = _sums(points, normals, weights, owners, disc - self.sigma(level) ** 2)
        masses = np.bincount(owners, weights)
        means /= masses[:, None]
        matrices = matrices / masses[:, None, None] - means[:, None] * means[:, :, None]
        rows = (matrices + disc * np.eye(3)).reshape(-1, 3)
        areas = size**2 * masses / masses.mean()
        peaks = areas / np.sqrt((2 * np.pi) ** 3 * _invert(rows))
        return _Mixture(size, heads, nexts, corners + means, rows, peaks)


def scan_sigma(roughness: Array, voxel_size: float) -> float:
    """How far a scan's surfaces and edges may be from the true ones.

    The scanner's noise averages out over a plane. Roughness beyond the usual does not: it comes
    from rounded edges, bent faces and scans that were merged a little apart.
    """
    usual, rough = np.percentile(roughness, [50, 90])
    return max(float(rough - usual), _LEAST_SIGMA_VOXELS * voxel_size)
