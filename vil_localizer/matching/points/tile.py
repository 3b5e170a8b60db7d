"""One tile of landmarks, ready to be searched."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel, light_kernel
from ..._types import Array, Vec3
from ...geometry import Camera, dot, norm, row, sub, translation
from ...maps import Landmarks
from .indices import INDICES, principal_axes, training_sample

_EXACT_SEARCH_BELOW = 4000
_SEARCH_DIMENSIONS = 32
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


@kernel
def _distances2(queries: Array, descriptors: Array, rows: Array) -> Array:
    distances2 = np.full(rows.shape, np.inf, np.float32)
    for q in range(len(rows)):
        for k in range(rows.shape[1]):
            if rows[q, k] >= 0:
                other, total = descriptors[rows[q, k]], np.float32(0)
                for axis in range(len(other)):
                    total += (queries[q, axis] - np.float32(other[axis])) ** 2
                distances2[q, k] = total
    return distances2


@light_kernel
def _is_in_frustum(local: Vec3, bounds: Array, margin: float) -> bool:
    x, y, z = local
    return (
        bounds[0, 0] * z - margin < x < bounds[1, 0] * z + margin
        and bounds[0, 1] * z - margin < y < bounds[1, 1] * z + margin
    )


@kernel
def _rows_in_view(
    positions: Array,
    owners: Array,
    views: Array,
    T_map_camera: Array,
    bounds: Array,
    cone_cosine: float,
    focal_px: float,
    sigma: float,
) -> tuple[Array, Array]:
    rows, cosines, count = np.empty(len(owners), np.int64), np.empty(len(owners)), 0
    centre, R = translation(T_map_camera), T_map_camera[:3, :3]
    x_axis, y_axis, z_axis = row(R.T, 0), row(R.T, 1), row(R.T, 2)
    for k in range(len(owners)):
        offset = sub(row(positions, owners[k]), centre)
        local, distance = (
            (dot(x_axis, offset), dot(y_axis, offset), dot(z_axis, offset)),
            max(norm(offset), 1e-6),
        )
        margin = 3 * sigma + 0.1 * distance
        if not (
            _is_in_frustum(local, bounds, margin) or local[2] + margin > cone_cosine * distance
        ):
            continue
        view = np.float64(views[k, 0]), np.float64(views[k, 1]), np.float64(views[k, 2])
        coarseness, slack = distance / focal_px / norm(view), 3 * sigma / distance
        cosine = -dot(view, offset) / (norm(view) * distance)
        if (
            coarseness * (1 + slack) > _RESOLUTION_RANGE[0]
            and coarseness * (1 - slack) < _RESOLUTION_RANGE[1]
            and cosine > _MIN_VIEW_COSINE - slack
        ):
            rows[count], cosines[count], count = k, cosine, count + 1
    return rows[:count], cosines[:count]


def surprise(votes: Array, sizes: Array) -> Array:
    """In sigmas above the votes that each would get if they fell by size alone."""
    by_chance = sizes * votes.sum() / max(sizes.sum(), 1)
    return (votes - by_chance) / np.sqrt(by_chance + 1)


def _read_only(array: Array, dtype: type) -> Array:
    """As a mapped file is, so that one compiled kernel serves every tile."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class SearchableTile:
    def __init__(self, landmarks: Landmarks, first_id: int, index: str = "multi_index") -> None:
        self.landmarks, self.first_id = landmarks, first_id
        self._descriptors = _read_only(landmarks.descriptors, np.uint8)
        self._geometry = (
            _read_only(landmarks.positions, np.float64),
            _read_only(landmarks.descriptor_landmarks, np.int32),
            _read_only(landmarks.descriptor_views, np.float32),
        )
        self._keyframe_sizes = np.bincount(landmarks.sighting_keyframes)
        self._mean, axes, _ = principal_axes(
            training_sample(landmarks.descriptors), _SEARCH_DIMENSIONS
        )
        self._axes = np.vstack([axes[::2], axes[1::2]]).T  # so that both halves carry as much
        chunks = np.array_split(landmarks.descriptors, len(landmarks.descriptors) // 8192 + 1)
        vectors = np.concatenate([self._shortened(chunk) for chunk in chunks])
        self._search = INDICES["exact" if len(vectors) < _EXACT_SEARCH_BELOW else index](vectors)
        columns = list(vars(landmarks).values())
        copies = [
            array
            for array in (self._descriptors, *self._geometry)
            if not any(np.may_share_memory(array, column) for column in columns)
        ]
        kept = *columns, *copies, self._keyframe_sizes, self._axes, self._search
        self.nbytes = sum(each.nbytes for each in kept)

    def _shortened(self, descriptors: Array) -> Array:
        return (descriptors.astype(np.float32) - self._mean) @ self._axes

    def neighbours(
        self, queries: Array, angles: Array | None = None, area: Area | None = None
    ) -> Neighbours:
        """`angles` are the keypoints' directions from down. Outside an `area`, costs rise."""
        landmarks, rows = self.landmarks, self._search(self._shortened(queries), _FETCHED)
        costs = _distances2(queries, self._descriptors, rows)
        if angles is not None:
            costs += (
                _OPPOSITE_ANGLE_COST
                / 2
                * (1 - np.cos(landmarks.descriptor_angles[rows] - angles[:, None]))
            )
        if area is not None:
            offsets = landmarks.positions[landmarks.descriptor_landmarks[rows], :2] - area.centre
            costs += _OUT_OF_REACH_COST * (offsets**2).sum(axis=2) / area.radius**2 / 4
        order = np.argsort(costs, axis=1, kind="stable")
        return Neighbours(np.take_along_axis(rows, order, 1), np.take_along_axis(costs, order, 1))

    def rows_in_view(
        self, camera: Camera, T_map_camera: Array, position_sigma: float
    ) -> tuple[Array, Array]:
        """Descriptors that a camera near this pose may match, and how alike their views are."""
        positions, owners, views = self._geometry
        # No frustum holds the view of a wide lens.
        cone_cosine = math.cos(camera.widest_angle) if camera.is_wide else math.inf
        view = np.array(T_map_camera, np.float64), camera.view_bounds, cone_cosine, camera.focal_px
        return _rows_in_view(positions, owners, views, *view, float(position_sigma))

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
        landmarks, matched = self.landmarks, np.zeros(len(self.landmarks), bool)
        matched[landmarks.descriptor_landmarks[rows]] = True
        votes = np.bincount(landmarks.sighting_keyframes, matched[landmarks.sighting_landmarks])
        return votes, self._keyframe_sizes

    def saw(self, keyframe: int) -> bool:
        """Whether that keyframe saw any of this tile."""
        return keyframe < len(self._keyframe_sizes) and self._keyframe_sizes[keyframe] > 0

    def rows_seen_by(self, keyframes: Array) -> Array:
        landmarks, seen = self.landmarks, np.zeros(len(self.landmarks), bool)
        seen[landmarks.sighting_landmarks[np.isin(landmarks.sighting_keyframes, keyframes)]] = True
        return np.flatnonzero(seen[landmarks.descriptor_landmarks])
