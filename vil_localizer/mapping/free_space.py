"""Checks a triangulated point against the landmarks that surround it in the images.

A wrong match can fit every view at a wrong depth. It then lies behind the surface that its
neighbours show, or hangs in the space that they were seen through.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from .._base import Array

_NEIGHBOURS = 10
_SIGMAS = 3.0
# How steeply depth may change away from the neighbours: between them, as into a room's corner,
# and beyond them, as along a floor.
_SLOPE_WITHIN, _SLOPE_BEYOND = math.tan(math.radians(45)), math.tan(math.radians(80))


def _is_surrounded(rays: Array, neighbours: Array) -> Array:
    """Whether the (n, k, 3) neighbours leave no half turn around each ray empty."""
    offsets = neighbours - rays[:, None]
    first = offsets[:, -1:]
    turns = (np.cross(first, offsets) * rays[:, None]).sum(axis=2)
    angles = np.sort(np.arctan2(turns, (first * offsets).sum(axis=2)), axis=1)
    return np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1) < np.pi


class SeenSurfaces:
    """Each view's landmarks, as a sparse image of ranges."""

    def __init__(self, origins: Array, views: Array, positions: Array) -> None:
        """`origins` has a row for each view; the others, for each sighting of a landmark."""
        self._origins, self._positions = origins, positions
        self._rows = _rows_by_view(views)

    def contradict(
        self, points: Array, sigmas: Array, owners: Array, views: Array, are_own: bool = False
    ) -> Array:
        """For each point, whether most of the views that can judge it put a surface elsewhere.

        `owners` and `views` pair each point with the views that saw it. `are_own` says that the
        points are the landmarks, so that none vouches for itself.
        """
        votes = np.zeros(len(owners))
        for view, rows in _rows_by_view(views).items():
            if len(self._rows.get(view, ())) > _NEIGHBOURS:
                own = owners[rows]
                votes[rows] = np.where(
                    self._misfits(view, points[own], sigmas[own], are_own), 1, -1
                )
        return np.bincount(owners, votes, len(points)) > 0

    def _misfits(self, view: int, points: Array, sigmas: Array, are_own: bool) -> Array:
        rays, ranges = _polar(points - self._origins[view])
        seen_rays, seen_ranges = _polar(self._positions[self._rows[view]] - self._origins[view])
        angles, near = cKDTree(seen_rays).query(rays, np.arange(_NEIGHBOURS) + 1 + are_own)
        # The nearest and the farthest do not count, since they may be wrong as well.
        least, most = np.sort(seen_ranges[near], axis=1)[:, [1, -2]].T
        slopes = np.where(_is_surrounded(rays, seen_rays[near]), _SLOPE_WITHIN, _SLOPE_BEYOND)
        allowed = _SIGMAS * sigmas / ranges + slopes * angles[:, -1]
        return np.abs(np.log(ranges / ranges.clip(least, most))) > allowed


def _polar(offsets: Array) -> tuple[Array, Array]:
    ranges = np.linalg.norm(offsets, axis=1).clip(1e-9)
    return offsets / ranges[:, None], ranges


def _rows_by_view(views: Array) -> dict[int, Array]:
    order = np.argsort(views, kind="stable")
    names, starts = np.unique(views[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))
