"""Associates each landmark with a plane where the cloud's normals agree, or else a point."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel, light_kernel
from ...geometry import (
    add,
    cross,
    dot,
    norm,
    rotate,
    row,
    scale,
    set_row,
    solve3,
    sub,
    unit,
)
from ...messages import CloudPatch
from .kd_tree import build_tree, nearest_points

_NEIGHBOURS, _SEARCH_SLACK = 6, 0.3
_MIN_NORMAL_AGREEMENT = math.cos(math.radians(20))
# Lengths in voxels.
_PLANE_SIGMA = 0.3
_POINT_SIGMA = 0.6
_POINT_RADIUS = 0.5  # a cloud point stands for this much around it
_OFF_THE_PLANE = 2.0  # this far beside its nearest point, a plane is no longer known
CAUCHY_SIGMAS = 2.4  # at which the loss keeps 95% of the efficiency of least squares


@dataclass(frozen=True, eq=False)
class Associations:
    """Each landmark is held along one direction: a plane's normal, or the way to a point.

    Holding it to a point in all three would only confirm where it is: on any surface or in any
    bush, some point is always near.
    """

    targets: Array
    directions: Array  # zero for a landmark inside its point's radius
    cloud_sigmas: Array
    sigmas: Array  # with the landmark's own uncertainty
    residuals: Array  # landmark less target, in those sigmas
    is_plane: Array

    @property
    def weights(self) -> Array:
        """Of the Cauchy loss."""
        return 1 / (1 + (self.residuals / CAUCHY_SIGMAS) ** 2)


@light_kernel
def _most_likely(
    place: Vec3, covariance: Array, points: Array, near: Array, blur: float
) -> tuple[int, Vec3]:
    """A landmark is least sure of its depth, so the nearest point need not be the likeliest.

    Also returns the direction in which the landmark's distance from that point grows fastest.
    """
    a, b = add(row(covariance, 0), (blur, 0.0, 0.0)), add(row(covariance, 1), (0.0, blur, 0.0))
    c, best, least, away = add(row(covariance, 2), (0.0, 0.0, blur)), near[0], np.inf, place
    for index in near:
        offset = sub(place, row(points, index))
        gradient = solve3(a, b, c, offset)
        if dot(offset, gradient) < least:
            best, least, away = index, dot(offset, gradient), gradient
    return best, scale(away, 1.0 / max(norm(away), 1e-30))


@light_kernel
def _common_normal(normals: Array, near: Array, normal: Vec3) -> tuple[Vec3, bool]:
    total, agreement = (0.0, 0.0, 0.0), 0.0
    for index in near:
        cosine = dot(row(normals, index), normal)
        total, agreement = add(total, scale(row(normals, index), cosine)), agreement + abs(cosine)
    return unit(total), agreement > _MIN_NORMAL_AGREEMENT * len(near)


@kernel
def _associate(
    places: Array,
    covariances: Array,
    points: Array,
    normals: Array,
    roughness: Array,
    near: Array,
    voxel: float,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    count = len(places)
    targets, directions = np.empty((count, 3)), np.zeros((count, 3))
    cloud_sigmas, sigmas, residuals = np.empty(count), np.empty(count), np.empty(count)
    is_plane, widening = np.zeros(count, np.bool_), (_POINT_SIGMA * voxel) ** 2
    for i in range(count):
        best, away = _most_likely(row(places, i), covariances[i], points, near[i], widening)
        normal, agree = _common_normal(normals, near[i], row(normals, best))
        target, offset = row(points, best), sub(row(places, i), row(points, best))
        is_plane[i] = (
            agree
            and roughness[best] < _POINT_RADIUS * voxel
            and norm(cross(offset, normal)) < _OFF_THE_PLANE * voxel
        )
        if is_plane[i]:
            set_row(directions, i, normal)
            cloud_sigmas[i] = math.sqrt((_PLANE_SIGMA * voxel) ** 2 + roughness[best] ** 2)
        else:
            set_row(directions, i, scale(away, 1.0 * (dot(offset, away) > _POINT_RADIUS * voxel)))
            target = add(target, scale(away, _POINT_RADIUS * voxel))
            cloud_sigmas[i] = _POINT_SIGMA * voxel
        set_row(targets, i, target)
        own = dot(row(directions, i), rotate(covariances[i], row(directions, i)))
        sigmas[i] = math.sqrt(cloud_sigmas[i] ** 2 + own)
        residuals[i] = dot(row(directions, i), sub(row(places, i), target)) / sigmas[i]
    return targets, directions, cloud_sigmas, sigmas, residuals, is_plane


class Surfaces:
    """A patch of the cloud, of one point or more."""

    def __init__(self, patch: CloudPatch) -> None:
        self._points = np.array(patch.positions, np.float64)
        self._normals = patch.normals.astype(np.float64)
        self._roughness, self.voxel_size = patch.roughness.astype(np.float64), patch.voxel_size
        self._tree = build_tree(self._points)

    def associate(self, places: Array, covariances: Array) -> Associations:
        near = nearest_points(
            self._tree, places, min(_NEIGHBOURS, len(self._points)), _SEARCH_SLACK
        )
        cloud = self._points, self._normals, self._roughness
        return Associations(*_associate(places, covariances, *cloud, near, self.voxel_size))
