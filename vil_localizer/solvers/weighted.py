"""The last step of a pose from matches, and a covariance that includes the map's errors."""

from dataclasses import replace

import numpy as np

from .._base import Array
from ..geometry import (
    Camera,
    cross_rows,
    generalized_eigh,
    plane_normals,
    points_along,
    shares_at_rays,
    with_error,
)
from ..messages import LineMatches, PointMatches

_SHARED_DEPTH_SIGMAS = 0.4
_MOST_FALSE_RELIEF = 0.9  # as a share of the information along any direction
_Linearized = tuple[Array, Array, Array]


def seen_places(lines: LineMatches, T_map_camera: Array) -> tuple[Array, Array]:
    """The shares of the way along each map line at which its segment ends, and the points there."""
    rays = (
        np.concatenate([lines.segments, np.ones((len(lines), 2, 1))], axis=2)
        @ T_map_camera[:3, :3].T
    )
    shares = shares_at_rays(lines.map_lines.ends, T_map_camera[None, :3, 3], rays)
    return shares, points_along(lines.map_lines.ends, np.clip(np.nan_to_num(shares), 0, 1))


def _linearized(
    T_map_camera: Array, points: PointMatches, camera: Camera, lines: LineMatches
) -> _Linearized:
    """Two residuals for each inlier, and their derivatives by its place and by the pose."""
    R, centre = T_map_camera[:3, :3], T_map_camera[:3, 3]
    # Each residual is the offset of a place from a plane through the camera, over its depth.
    bearings = camera.to_bearings(points.pixels)
    by_pixel = camera.projection_jacobians(bearings) @ R.T / camera.focal_px
    ahead = np.vstack([bearings @ R.T, np.tile(R[:, 2], (len(lines), 1))])[:, :, None]
    by_plane = np.repeat((plane_normals(lines.segments) @ R.T)[:, None], 2, axis=1)
    places = np.concatenate(
        [np.repeat(points.positions[:, None], 2, axis=1), seen_places(lines, T_map_camera)[1]]
    )
    offsets = places - centre
    by_place = np.concatenate([by_pixel, by_plane]) / np.maximum(offsets @ ahead, 1e-3)
    by_pose = np.concatenate([-by_place, cross_rows(by_place, offsets)], axis=2)
    return (by_place * offsets).sum(axis=2), by_place, by_pose


def _depth_errors(points: PointMatches, T_map_camera: Array) -> Array:
    """Each landmark's sigma along its vaguest axis, pointing away from the camera."""
    variances, axes = np.linalg.eigh(points.covariances)
    errors = axes[:, :, -1] * np.sqrt(variances[:, -1:].clip(0))
    away = (errors * (points.positions - T_map_camera[:3, 3])).sum(axis=1, keepdims=True)
    return np.where(away < 0, -errors, errors)


def _shared_depth_sigma(by_place: Array, errors: Array) -> float:
    """How far the camera would be off if the landmarks' depths erred together.

    They do, since they come from the same few poses. That shows once the robot leaves those.
    """
    misses = by_place @ errors[:, :, None]
    shift = np.linalg.lstsq(by_place.reshape(-1, 3), misses.ravel(), rcond=None)[0]
    return _SHARED_DEPTH_SIGMAS * float(np.linalg.norm(shift))


def _with_false_relief(
    covariance: Array, scales: Array, stated: _Linearized, deeper: _Linearized
) -> Array:
    """Covers what the landmarks' errors of depth pass for.

    They look like relief, which seems to fix the direction from which a flat patch is seen. And
    they show least from the survey's viewpoint, which draws the fit toward it.
    """
    tables = []
    for residuals, _, by_pose in (stated, deeper):
        table = np.concatenate([by_pose, residuals[:, :, None]], axis=2)
        tables.append((table / scales[:, None, None]).reshape(-1, 7))
    whole, false = (table.T @ table for table in (tables[0], tables[1] - tables[0]))
    whole += 1e-12 * whole.trace() * np.eye(7)  # the points may lie in a row
    shares, directions = generalized_eigh(false[:6, :6], whole[:6, :6])
    true_inverse = directions / (1 - shares.clip(0, _MOST_FALSE_RELIEF)) @ directions.T
    gain, bias = true_inverse @ whole[:6, :6], true_inverse @ false[:6, 6]
    return gain @ covariance @ gain.T + np.outer(bias, bias)


def weighted_pose(
    T_map_camera: Array, points: PointMatches, camera: Camera, lines: LineMatches
) -> tuple[Array, Array, float]:
    """One step from the fit that weighs all alike to the one that trusts fine keypoints more.

    The covariance includes what the landmarks' own uncertainty adds. Their shared error of depth
    is not in it, and comes last, as a sigma of the position.
    """
    scales = np.append(points.scales, np.ones(len(lines)))[:, None]
    residuals, by_place, by_pose = _linearized(T_map_camera, points, camera, lines)
    residuals, by_pose = (residuals / scales).ravel(), (by_pose / scales[:, None]).reshape(-1, 6)
    solver = np.linalg.pinv(by_pose)
    step = -solver @ residuals
    variance = ((residuals + by_pose @ step) ** 2).sum() / max(len(residuals) - 6, 1)
    gain = solver.reshape(6, -1, 2).transpose(1, 0, 2) @ (by_place / scales[:, None])
    of_places = np.concatenate([points.covariances, lines.map_lines.covariances])
    of_map = (gain @ of_places @ gain.transpose(0, 2, 1)).sum(axis=0)
    T_map_camera, covariance = with_error(T_map_camera, step), variance * solver @ solver.T + of_map
    stated = _linearized(T_map_camera, points, camera, LineMatches())
    errors = _depth_errors(points, T_map_camera)
    if len(points) > 2 * len(lines) + 3:  # otherwise the lines hold the pose
        moved = replace(points, positions=points.positions + errors)
        deeper = _linearized(T_map_camera, moved, camera, LineMatches())
        covariance = _with_false_relief(covariance, points.scales, stated, deeper)
    return T_map_camera, covariance, _shared_depth_sigma(stated[1], errors)
