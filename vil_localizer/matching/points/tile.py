"""One tile of landmarks, ready to be searched."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import ReadOnly, light_kernel
from ...geometry import Camera
from ...maps import IndexedLandmarks, Landmarks, Vocabulary
from ..nearest import exact_distances2, nearest_rows
from .multi_index import Probe
from .random_grids import RandomGrids

_EXACT_BLOCK = 8192
_FETCHED = 10
# Squared descriptor distances: of an orientation that is opposite, and of a place out of reach.
_OPPOSITE_ANGLE_COST = 300.0**2
_OUT_OF_REACH_COST = 200.0**2
_MIN_VIEW_COSINE = math.cos(math.radians(60))
# Metres a pixel covers, now against then: the query's pyramid can make up for this range.
_RESOLUTION_RANGE = (0.08, 2.0)


class Area(NamedTuple):
    """Where in the map's x-y plane the landmarks in view must be."""

    centre: Array
    radius: float


class Neighbours(NamedTuple):
    """For each query, rows of descriptors and their costs, the lowest first."""

    rows: Array
    costs: Array


@light_kernel
def _rows_in_view(
    positions: ReadOnly,
    owners: ReadOnly,
    views: ReadOnly,
    T: Array,
    bounds: Array,
    cone_cosine: float,
    focal_px: float,
    sigma: float,
    rows: Array,
    cosines: Array,
) -> int:
    """Fills `rows` and `cosines`, and returns how far. T is T_map_camera."""
    count = 0
    for k in range(len(owners)):
        x = positions[owners[k], 0] - T[0, 3]
        y = positions[owners[k], 1] - T[1, 3]
        z = positions[owners[k], 2] - T[2, 3]
        right = T[0, 0] * x + T[1, 0] * y + T[2, 0] * z
        down = T[0, 1] * x + T[1, 1] * y + T[2, 1] * z
        ahead = T[0, 2] * x + T[1, 2] * y + T[2, 2] * z
        distance = math.sqrt(x * x + y * y + z * z + 1e-12)
        margin = 3 * sigma + 0.1 * distance
        is_in_frustum = (
            bounds[0, 0] * ahead - margin < right < bounds[1, 0] * ahead + margin
            and bounds[0, 1] * ahead - margin < down < bounds[1, 1] * ahead + margin
        )
        if not (is_in_frustum or ahead + margin > cone_cosine * distance):
            continue
        u, v, w = views[k, 0], views[k, 1], views[k, 2]
        resolution, slack = math.sqrt(u * u + v * v + w * w), 3 * sigma / distance
        coarseness = distance / focal_px / resolution
        cosine = -(u * x + v * y + w * z) / (resolution * distance)
        if (
            coarseness * (1 + slack) > _RESOLUTION_RANGE[0]
            and coarseness * (1 - slack) < _RESOLUTION_RANGE[1]
            and cosine > _MIN_VIEW_COSINE - slack
        ):
            rows[count], cosines[count], count = k, cosine, count + 1
    return count


def surprise(votes: Array, sizes: Array) -> Array:
    """In sigmas above the votes that each would get if they fell by size alone."""
    by_chance = sizes * votes.sum() / max(sizes.sum(), 1)
    return (votes - by_chance) / np.sqrt(by_chance + 1)


def _rows_of(owners: Array, landmarks: Array) -> Array:
    """The rows that these landmarks own, in a table whose owners increase."""
    landmarks = np.sort(landmarks).astype(owners.dtype)
    landmarks = landmarks[np.diff(landmarks, prepend=-1) > 0]
    starts, ends = owners.searchsorted(landmarks), owners.searchsorted(landmarks, "right")
    sizes = ends - starts
    return np.repeat(ends - sizes.cumsum(), sizes) + np.arange(sizes.sum())


class SearchableTile:
    def __init__(
        self, landmarks: Landmarks | IndexedLandmarks, first_id: int, index: str = "multi_index"
    ) -> None:
        marks = IndexedLandmarks.of(landmarks) if isinstance(landmarks, Landmarks) else landmarks
        self.landmarks, self.first_id, self._is_exact = marks, first_id, index == "exact"
        self.descriptor_count = len(marks.descriptor_landmarks)
        self.is_compressed = not isinstance(marks.descriptors, np.ndarray)
        self._geometry = (
            np.ascontiguousarray(marks.positions, np.float64),
            np.ascontiguousarray(marks.descriptor_landmarks, np.int32),
            np.ascontiguousarray(marks.descriptor_views, np.float32),
        )
        self._keyframe_sizes = np.bincount(marks.sighting_keyframes)
        self._grids = None
        if index == "random_grids":
            self._grids = RandomGrids(marks.index.vocabulary.projections_of(marks.index.codes))
        grid_bytes = self._grids.nbytes if self._grids else 0
        self.nbytes = marks.nbytes + self._keyframe_sizes.nbytes + grid_bytes

    def neighbours(
        self,
        queries: Array,
        angles: Array | None = None,
        area: Area | None = None,
        probes: dict[Vocabulary, Probe] | None = None,
    ) -> Neighbours:
        """`angles` are the keypoints' directions from down. Outside an `area`, costs rise.

        Tiles that are asked the same queries share `probes`.
        """
        landmarks = self.landmarks
        rows, costs = self._nearest(queries, {} if probes is None else probes)
        is_found = np.isfinite(costs)
        if angles is not None:
            turns = landmarks.descriptor_angles[rows] - angles[:, None]
            costs += _OPPOSITE_ANGLE_COST / 2 * (1 - np.cos(turns))
        if area is not None:
            places = landmarks.positions.take(landmarks.descriptor_landmarks[rows], axis=0)
            x, y = places[..., 0] - area.centre[0], places[..., 1] - area.centre[1]
            costs += _OUT_OF_REACH_COST * (x * x + y * y) / area.radius**2 / 4
        order = np.argsort(costs, axis=1, kind="stable")
        rows = np.where(is_found, rows, -1)
        return Neighbours(np.take_along_axis(rows, order, 1), np.take_along_axis(costs, order, 1))

    def _nearest(self, queries: Array, probes: dict[Vocabulary, Probe]) -> tuple[Array, Array]:
        if self._is_exact:
            return self._exactly_nearest(queries)
        index, vocabulary = self.landmarks.index, self.landmarks.index.vocabulary
        if vocabulary not in probes:
            projected = queries if self.is_compressed else vocabulary.project(queries)
            probes[vocabulary] = Probe(vocabulary, projected)
        if self._grids is None:
            rows, costs = probes[vocabulary].search(index, _FETCHED)
        else:
            entries, costs = self._grids.search(probes[vocabulary].projected, _FETCHED)
            rows = index.rows[entries]
        if not self.is_compressed:  # the codes only chose the candidates
            costs = exact_distances2(queries, np.asarray(self.landmarks.descriptors), rows, costs)
        return rows, costs

    def _exactly_nearest(self, queries: Array) -> tuple[Array, Array]:
        blocks = np.array_split(
            np.arange(self.descriptor_count), self.descriptor_count // _EXACT_BLOCK + 1
        )
        found = [nearest_rows(queries, self.landmarks.descriptors[x], _FETCHED) for x in blocks]
        rows = np.hstack([block[each] for block, (each, _) in zip(blocks, found, strict=True)])
        costs = np.hstack([costs for _, costs in found])
        best = np.argsort(costs, axis=1, kind="stable")[:, :_FETCHED]
        return np.take_along_axis(rows, best, 1), np.take_along_axis(costs, best, 1)

    def rows_in_view(
        self, camera: Camera, T_map_camera: Array, position_sigma: float
    ) -> tuple[Array, Array]:
        """Descriptors that a camera near this pose may match, and how alike their views are."""
        # No frustum holds the view of a wide lens.
        cone_cosine = math.cos(camera.widest_angle) if camera.is_wide else math.inf
        view = np.array(T_map_camera, np.float64), camera.view_bounds, cone_cosine, camera.focal_px
        rows, cosines = np.empty(self.descriptor_count, np.int64), np.empty(self.descriptor_count)
        positions, owners, views = self._geometry
        count = _rows_in_view(positions, owners, views, *view, float(position_sigma), rows, cosines)
        return rows[:count], cosines[:count]

    def keyframe_surprise(self, neighbours: Neighbours, newer: int | None = None) -> Array:
        """How many sigmas more matches each keyframe has than chance would give it.

        Keyframes from `newer` on take no part, and nor do the landmarks that they see.
        """
        landmarks, rows = self.landmarks, neighbours.rows
        is_ignored = np.zeros(len(landmarks), bool)
        if newer is not None:
            is_ignored[landmarks.sighting_landmarks[landmarks.sighting_keyframes >= newer]] = True
        usable = (rows >= 0) & ~is_ignored[landmarks.descriptor_landmarks[rows]]
        nearest = rows[np.arange(len(rows)), usable.argmax(axis=1)][usable.any(axis=1)]
        return surprise(*(tally[:newer] for tally in self.keyframe_votes(nearest)))

    def keyframe_votes(self, rows: Array) -> tuple[Array, Array]:
        """For each keyframe, how many of these rows' landmarks it saw, and how many in all."""
        marks, sizes = self.landmarks, self._keyframe_sizes
        sightings = _rows_of(marks.sighting_landmarks, marks.descriptor_landmarks[rows])
        return np.bincount(marks.sighting_keyframes[sightings], minlength=len(sizes)), sizes

    def saw(self, keyframe: int) -> bool:
        """Whether that keyframe saw any of this tile."""
        return keyframe < len(self._keyframe_sizes) and self._keyframe_sizes[keyframe] > 0

    def rows_seen_by(self, keyframes: Array | int) -> Array:
        marks = self.landmarks
        sightings = [marks.sighting_keyframes == k for k in np.ravel(keyframes).tolist()]
        seen = marks.sighting_landmarks[np.flatnonzero(reduce(np.logical_or, sightings))]
        return _rows_of(marks.descriptor_landmarks, seen)


def neighbours_in(
    tiles: list[SearchableTile],
    queries: Array,
    angles: Array | None = None,
    area: Area | None = None,
) -> list[tuple[SearchableTile, Neighbours]]:
    probes: dict[Vocabulary, Probe] = {}
    return [(tile, tile.neighbours(queries, angles, area, probes)) for tile in tiles]
