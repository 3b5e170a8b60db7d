"""Triangulates described lines from posed views."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..._base import Array, Progress
from ...geometry import plane_normals, points_along, shares_at_rays, to_rays
from ...maps import DescribedLines
from ..free_space import SeenSurfaces
from .association import choose_pairs, join_tracks
from .views import View

_MAX_DESCRIPTOR_DISTANCE = 130.0
_MIN_DIRECTION_COSINE = math.cos(math.radians(20))
_NEIGHBOUR_RANKS = np.array([0, 1, 2, 4, 8])
_MIN_VIEWS = 4
_MAX_ERROR_PX = 2.0
_SIGMA_PX = 1.0
_MAX_RELATIVE_SIGMA = 0.02
_MAX_DEPTH_RATIO = 3.0
_KEPT_DESCRIPTORS = 3
_CHECKED_POINTS = 5


@dataclass(frozen=True, eq=False)
class _Sights:
    """Segments as the planes and rays that they span in the map."""

    views: Array
    origins: Array
    normals: Array
    rays: Array  # (n, 2, 3)
    focals_px: Array
    descriptors: Array

    def select(self, rows: Array | slice) -> "_Sights":
        return _Sights(*(column[rows] for column in vars(self).values()))


def _sights(views: Sequence[View], T_map_views: Array) -> _Sights:
    counts = [len(view.segments.ends) for view in views]
    ends = np.concatenate([view.segments.ends for view in views])
    T = np.repeat(T_map_views, counts, axis=0)
    R = T[:, :3, :3].transpose(0, 2, 1)
    return _Sights(
        np.repeat(np.arange(len(views)), counts),
        T[:, :3, 3],
        (plane_normals(ends)[:, None] @ R)[:, 0],
        to_rays(ends.reshape(-1, 2)).reshape(-1, 2, 3) @ R,
        np.repeat([view.camera.focal_px for view in views], counts),
        np.concatenate([view.segments.descriptors for view in views]),
    )


def _match(first: _Sights, second: _Sights) -> Array:
    """Rows (i, j, distance) of mutually nearest segments that share epipolar planes."""
    if not (len(first.rays) and len(second.rays)):
        return np.empty((0, 3), np.int64)
    distances = cdist(first.descriptors, second.descriptors)
    epipolar = np.cross(second.origins[0] - first.origins[0], first.rays)
    sides = np.einsum("iak,jbk->ijab", epipolar, second.rays).reshape(*distances.shape, 4)
    slack = 0.01 * np.linalg.norm(second.origins[0] - first.origins[0])
    overlap = (sides.min(axis=2) <= slack) & (sides.max(axis=2) >= -slack)
    distances[~overlap | (first.normals @ second.normals.T < _MIN_DIRECTION_COSINE)] = np.inf
    i, j = np.arange(len(distances)), distances.argmin(axis=1)
    kept = (distances.argmin(axis=0)[j] == i) & (distances[i, j] < _MAX_DESCRIPTOR_DISTANCE)
    return np.column_stack([i[kept], j[kept], distances[i, j][kept].astype(int)])


def _fit_line(sights: _Sights) -> tuple[Array, Array, Array]:
    """The line nearest to all the planes: its ends, its covariance, and each view's error."""
    normals, centre = sights.normals, sights.origins.mean(axis=0)
    along = np.linalg.eigh(normals.T @ normals)[1][:, 0]
    heights = ((sights.origins - centre) * normals).sum(axis=1)
    point = centre + np.linalg.lstsq(np.vstack([normals, along]), [*heights, 0], rcond=None)[0]
    line = np.broadcast_to([point, point + along], (len(normals), 2, 3))
    shares = np.nan_to_num(shares_at_rays(line, sights.origins, sights.rays), posinf=0, neginf=0)
    offsets = points_along(line, shares) - sights.origins[:, None]
    depths = (offsets * sights.rays).sum(axis=2).min(axis=1)
    misses = np.abs(offsets @ normals[:, :, None])[:, :, 0] / np.maximum(
        np.linalg.norm(offsets, axis=2), 1e-9
    )
    errors = np.where(depths > 0.1, misses.max(axis=1) * sights.focals_px, np.inf)
    weighted = normals * (sights.focals_px / (_SIGMA_PX * np.maximum(depths, 0.1)))[:, None]
    information = weighted.T @ weighted
    # An end is about twice as uncertain as the middle. Along the line nothing is measured.
    covariance = 4 * np.linalg.inv(
        information + information.trace() * (np.outer(along, along) + 1e-12 * np.eye(3))
    )
    extent = np.percentile(shares.min(axis=1), 25), np.percentile(shares.max(axis=1), 75)
    # An end near the vanishing point could be anywhere, so it is pulled in.
    reach = _MAX_DEPTH_RATIO * math.hypot(math.dist(point, centre), np.clip(0, *extent))
    return point + np.outer(np.clip(extent, -reach, reach), along), covariance, errors


def _triangulate(sights: _Sights) -> tuple[DescribedLines, Array] | None:
    """One line, and the views that fit it."""
    while len(sights.normals) >= _MIN_VIEWS:
        ends, covariance, errors = _fit_line(sights)
        if errors.max() <= _MAX_ERROR_PX:
            distance = np.linalg.norm(sights.origins - ends.mean(axis=0), axis=1).mean()
            if covariance.trace() > (_MAX_RELATIVE_SIGMA * distance) ** 2:
                return None
            spread = np.linspace(0, len(errors) - 1, _KEPT_DESCRIPTORS).round().astype(int)
            columns = ends, covariance.astype(np.float32), sights.descriptors[spread]
            return DescribedLines(*(column[None] for column in columns)), sights.views
        sights = sights.select(np.sort(np.argsort(errors)[: -1 - len(errors) // 8]))
    return None


def _on_surfaces(
    lines: Sequence[tuple[DescribedLines, Array]], surfaces: SeenSurfaces
) -> DescribedLines:
    """A line with a wrong direction runs through a wall, or out into the room."""
    found = DescribedLines.joined([line for line, _ in lines])
    if not lines:
        return found
    points = np.linspace(found.ends[:, 0], found.ends[:, 1], _CHECKED_POINTS, axis=1).reshape(-1, 3)
    sigmas = np.sqrt(found.covariances.trace(axis1=1, axis2=2)).repeat(_CHECKED_POINTS)
    views = [own for _, own in lines for _ in range(_CHECKED_POINTS)]
    owners = np.repeat(np.arange(len(points)), [len(own) for own in views])
    is_stray = surfaces.contradict(points, sigmas, owners, np.concatenate(views))
    kept = ~is_stray.reshape(-1, _CHECKED_POINTS).any(axis=1)
    return DescribedLines(*(column[kept] for column in vars(found).values()))


def described_lines(
    views: Sequence[View], T_map_views: Array, surfaces: SeenSurfaces, progress: Progress
) -> DescribedLines:
    sights, counts = _sights(views, T_map_views), [len(view.segments.ends) for view in views]
    starts, found = np.concatenate([[0], np.cumsum(counts)]), [np.empty((0, 3), np.int64)]
    for a, b in progress(choose_pairs(T_map_views, _NEIGHBOUR_RANKS).tolist(), "Matching lines"):
        pair = (sights.select(slice(starts[k], starts[k + 1])) for k in (a, b))
        found.append(_match(*pair) + np.array([starts[a], starts[b], 0]))
    matches = np.concatenate(found)
    labels = join_tracks(matches[np.argsort(matches[:, 2], kind="stable")], sights.views)
    order = np.argsort(labels, kind="stable")
    tracks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    lines = [line for rows in tracks if (line := _triangulate(sights.select(rows)))]
    return _on_surfaces(lines, surfaces)
