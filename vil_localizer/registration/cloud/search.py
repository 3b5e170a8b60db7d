"""Correlates a body of landmarks with the cloud over position and yaw, by branch-and-bound.

Each level of a pyramid holds the best score within a cube of cells, and so bounds the score of
every position in that cube (Hess et al. 2016, with height added).
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._base import Array
from ..._jit import kernel, light_kernel
from ...geometry import make_transform, yaw_rotation
from .body import Body

_LEVELS = 4
_TOP = 1 << (_LEVELS - 1)
_LANDMARKS = 120
_CELL = 0.05  # of the body's range
_BESIDE = 0.65  # the score of a cell next to an occupied one
_FULL_SCORE = 255 << 16
_LEAST_SCORE, _MOST_BEHIND = 0.45, 0.15  # a peak must have this share, and be this near the best
_APART_CELLS = 4.0
_MOST_LAYERS = 160


def cell_size(body: Body, voxel_size: float) -> float:
    """One of a few sizes, so that an occupancy grid serves many keyframes."""
    steps = round(2 * math.log2(_CELL * body.range / voxel_size))
    return voxel_size * 2 ** (max(steps, 2) / 2)


class Occupancy:
    """How near each cell is to the cloud, from 0 to 255."""

    def __init__(self, positions: Array, cell: float) -> None:
        heights = positions[:, 2]
        if np.ptp(heights) > _MOST_LAYERS * cell:  # stray points, far above or below
            positions = positions[np.abs(heights - np.median(heights)) < _MOST_LAYERS * cell / 2]
        self.cell = cell
        self.corner = np.array([axis.min() for axis in positions.T]) - (_TOP + 1) * cell
        cells = [
            ((x - low) / cell).astype(int) for x, low in zip(positions.T, self.corner, strict=True)
        ]
        self.levels = np.zeros((_LEVELS, *(axis.max() + 3 for axis in cells)), np.uint8)
        self.levels[0][tuple(cells)] = 255
        for axis in range(3):
            along = self.levels[0].swapaxes(0, axis)
            fainter = (along * np.float32(_BESIDE)).astype(np.uint8)
            np.maximum(along[1:], fainter[:-1], out=along[1:])
            np.maximum(along[:-1], fainter[1:], out=along[:-1])
        for level in range(1, _LEVELS):
            self.levels[level], half = self.levels[level - 1], 1 << (level - 1)
            for axis in range(3):
                along = self.levels[level].swapaxes(0, axis)
                along[:-half] = np.maximum(along[:-half], along[half:])


@light_kernel
def _loss(
    level: Array, offsets: Array, weights: Array, x: int, y: int, z: int, limit: float
) -> tuple[float, int]:
    """The share of a full score that is missed, until it passes `limit`; and the look-ups made.

    The grid's outermost cells are empty, and stand for all beyond them.
    """
    missed, most = 0, int(limit * _FULL_SCORE)
    last_x, last_y, last_z = level.shape[0] - 1, level.shape[1] - 1, level.shape[2] - 1
    for i in range(np.uint64(len(weights))):
        a = np.uint64(min(max(x + offsets[i, 0], 0), last_x))
        b = np.uint64(min(max(y + offsets[i, 1], 0), last_y))
        c = np.uint64(min(max(z + offsets[i, 2], 0), last_z))
        missed += weights[i] * (255 - level[a, b, c])
        if missed > most:
            return 1.0, int(i)
    return missed / _FULL_SCORE, len(weights)


@light_kernel
def _enter(peaks: Array, loss: float, place: Array, apart: float) -> float:
    """Keep the best peaks that lie apart. Returns the loss that a newcomer must beat."""
    for sweep in range(2):
        for k in range(len(peaks)):
            gap2 = 0.0
            for axis in range(len(place)):
                gap2 += (peaks[k, 1 + axis] - place[axis]) ** 2
            if gap2 < apart**2 and sweep == 1:
                peaks[k, 0] = 1.0 - _LEAST_SCORE
            elif gap2 < apart**2 and peaks[k, 0] <= loss:
                return _worst(peaks)[1]
    slot = _worst(peaks)[0]
    peaks[slot, 0] = loss
    for axis in range(len(place)):
        peaks[slot, 1 + axis] = place[axis]
    return _worst(peaks)[1]


@light_kernel
def _worst(peaks: Array) -> tuple[int, float]:
    """Its row, and the loss that a newcomer must beat."""
    worst, least = 0, 1.0
    for k in range(len(peaks)):
        worst, least = k if peaks[k, 0] > peaks[worst, 0] else worst, min(least, peaks[k, 0])
    return worst, min(peaks[worst, 0], least + _MOST_BEHIND)


@kernel
def _descend(
    levels: Array, offsets: Array, weights: Array, box: Array, origin: Array, peaks: Array
) -> int:
    """Search a box of cells at one yaw. `origin` is the peak's row for cell zero."""
    stack, place = np.empty((8 * _LEVELS, 4), np.int64), origin.copy()
    work, limit = 0, _worst(peaks)[1]
    for root_x in range(box[0, 0], box[1, 0] + 1, _TOP):
        for root_y in range(box[0, 1], box[1, 1] + 1, _TOP):
            for root_z in range(box[0, 2], box[1, 2] + 1, _TOP):
                stack[0, 0], stack[0, 1], stack[0, 2] = root_x, root_y, root_z
                stack[0, 3], top = _LEVELS - 1, 0
                while top >= 0:
                    x, y, z, level = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
                    loss, spent = _loss(levels[level], offsets, weights, x, y, z, limit)
                    top, work = top - 1, work + spent
                    if loss < limit and level == 0:
                        place[0], place[1], place[2] = origin[0] + x, origin[1] + y, origin[2] + z
                        limit = _enter(peaks, loss, place, _APART_CELLS)
                    elif loss < limit:
                        top = _push_children(stack, top, x, y, z, level - 1, box)
    return work


@light_kernel
def _push_children(stack: Array, top: int, x: int, y: int, z: int, level: int, box: Array) -> int:
    for child in range(8):
        a, b, c = (
            x + ((child >> 2) << level),
            y + ((child >> 1 & 1) << level),
            z + ((child & 1) << level),
        )
        if a <= box[1, 0] and b <= box[1, 1] and c <= box[1, 2]:
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = a, b, c, level
    return top


class Correlation:
    """The best few places for a body, over all the areas that it has been shown."""

    def __init__(self, places: Array, errors: Array, cell: float, count: int) -> None:
        sharp = np.linalg.norm(errors, axis=1) < 2 * cell
        sharp |= sharp.sum() < len(places) / 2
        few = Body.rigid(places[sharp], errors[sharp]).thinned(_LANDMARKS)
        # A floor fits everywhere, so landmarks that share a height count for less.
        level_with = np.abs(few.places[:, 2, None] - few.places[:, 2]) < cell
        weights = few.shares / np.sqrt(level_with @ few.shares)
        order = np.argsort(-weights, kind="stable")
        self._weights = (weights[order] / weights.sum() * _FULL_SCORE / 255).astype(np.int64)
        self.cell = cell
        # Turning about the middle moves the landmarks least, so the fewest yaws are needed.
        self.middle = np.average(few.places, axis=0, weights=weights)
        self._places = (few.places[order] - self.middle) / cell
        radii = np.linalg.norm(self._places[:, :2], axis=1)
        self._radius = max(math.sqrt(np.average(radii**2, weights=weights[order])), 2.0)
        self.reach = float(radii.max() + 1) * cell
        # Rows of the loss, the middle's place in cells, and the yaw as a point on a circle.
        self._peaks = np.tile([1 - _LEAST_SCORE, *[np.inf] * 5], (count, 1))

    def yaws(self, centre: float = 0.0, reach: float = math.pi) -> Array:
        """Each step moves the landmarks by about a cell."""
        steps = math.ceil(min(reach, math.pi) * self._radius)
        return centre + np.linspace(-1, 1, 2 * steps + 1) * min(reach, math.pi)

    def search(
        self, grid: Occupancy, box: Array, yaws: Array, of_camera: bool = False
    ) -> Iterator[int]:
        """Try the middle, or else the camera, all over a box. Yields the work of each yaw."""
        # A coarse pass finds good peaks early, and those prune the rest.
        for yaw in yaws[np.argsort(np.arange(len(yaws)) % 4, kind="stable")]:
            R = yaw_rotation(yaw)
            corners = (box + of_camera * R @ self.middle - grid.corner) / self.cell
            cells = np.floor(
                [np.maximum(corners[0], 0), np.minimum(corners[1], grid.levels.shape[1:])]
            )
            offsets = np.round(self._places @ R.T).astype(np.int64)
            origin = np.append(grid.corner / self.cell + 0.5, self._radius * R[:2, 0])
            yield _descend(
                grid.levels, offsets, self._weights, cells.astype(np.int64), origin, self._peaks
            )

    def poses(self) -> list[Array]:
        """T_map_body of each peak, the best first."""
        poses = []
        for loss, *middle, cosine, sine in self._peaks[np.argsort(self._peaks[:, 0])]:
            if loss < 1 - _LEAST_SCORE:
                R = yaw_rotation(math.atan2(sine, cosine))
                poses.append(make_transform(R, self.cell * np.array(middle) - R @ self.middle))
        return poses
