"""Moves a map's visual layers into the frame of surveyed poses, or of its cloud."""

import math
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array
from ...errors import MapError
from ...geometry import (
    Trajectory,
    fit_similarity,
    invert,
    level_anchor,
    make_transform,
    transform_points,
)
from ...maps import CLOUD, Map, VisualMap
from ...matching import CloudSource
from ...registration import Hint, PlaceSearch
from ...registration.cloud import Adjustment, Body, CloudView, Surfaces, largest_errors
from .saving import save_visual_map

_MAX_LANDMARKS = 2000
_GUESS_SIGMAS = np.array([0.3, 0.3, 0.3, math.radians(1), math.radians(1), math.radians(4)])
_MEMORY_MB = 2000
_MAX_SIGMA = _GUESS_SIGMAS[0] / 2
_MAX_MISFIT_SHARE = 0.1  # of the path's extent


def register_to_poses(path: str | Path, surveyed: Trajectory) -> float:
    """Returns the RMS distance, in metres, that is left between the two trajectories."""
    visual = VisualMap.read(Map(path))
    own = visual.trajectory
    dense, sparse = (
        (own, surveyed)
        if own.covers(surveyed.stamps_ns).sum() > surveyed.covers(own.stamps_ns).sum()
        else (surveyed, own)
    )
    stamps = sparse.stamps_ns[dense.covers(sparse.stamps_ns)]
    if len(stamps) < 3:
        raise MapError(
            f"{path}: under three of the poses fall in the time of its recordings; "
            f"check their stamps"
        )
    places, targets = own.at(stamps)[:, :3, 3], surveyed.at(stamps)[:, :3, 3]
    # Both frames are z-up. Saying so fixes the roll about a straight path.
    up = np.array([0, 0, 1.0])
    T, _ = fit_similarity(
        np.vstack([places, places + up]), np.vstack([targets, targets + up]), with_scale=False
    )
    misfit = float(np.sqrt(((transform_points(T, places) - targets) ** 2).sum(axis=1).mean()))
    if misfit > _MAX_MISFIT_SHARE * np.linalg.norm(np.ptp(targets, axis=0)):
        raise MapError(
            f"{path}: the poses miss its trajectory by {misfit:.2f} m; they must be z-up, in metres"
        )
    save_visual_map(Path(path), visual.moved(T))
    return misfit


def register_to_cloud(path: str | Path, T_cloud_first: Array) -> float:
    """`T_cloud_first` is the rough pose, in the cloud, of the first row of the map's trajectory.

    Returns the median distance, in metres, of the landmarks from the cloud.
    """
    map_ = Map(path)
    if CLOUD not in map_.layers:
        raise MapError(f"{path}: has no cloud; add one with `vil map add-cloud`")
    visual, cloud = VisualMap.read(map_), CloudSource(map_, _MEMORY_MB)
    visual = visual.moved(level_anchor(T_cloud_first, visual.trajectory.poses[0]))
    landmarks, T_first = visual.points.landmarks, make_transform(np.eye(3), T_cloud_first[:3, 3])
    sharpest = np.argsort(np.trace(landmarks.covariances, axis1=1, axis2=2))[: len(landmarks) // 2]
    rows = np.sort(sharpest)[:: len(sharpest) // _MAX_LANDMARKS + 1]
    errors = largest_errors(landmarks.covariances[rows].astype(float))
    body = Body.rigid(landmarks.positions[rows] - T_first[:3, 3], errors)
    view, hint = CloudView(body, cloud), Hint(T_first, np.diag(_GUESS_SIGMAS**2))
    found = PlaceSearch().find(view, hint, None, 1.0)
    if found.support < 1 or not hint.is_near(found.T_map_camera):
        raise MapError(
            f"{path}: the landmarks do not fit the cloud near that pose; the map is unchanged"
        )
    patch = cloud.around(transform_points(found.T_map_camera, body.places), 3 * view.cell)
    problem = Adjustment(Surfaces(patch), body, found.T_map_camera, hint.covariance)
    fit = problem.start.converged(view.cell / 2)
    if np.linalg.eigvalsh(fit.covariance[:3, :3])[-1] > _MAX_SIGMA**2:
        raise MapError(
            f"{path}: the cloud's shape leaves the map free to slide; use surveyed poses"
        )
    save_visual_map(Path(path), visual.moved(fit.pose @ invert(T_first)))
    nearest = patch[cKDTree(patch.positions).query(fit.places)[1]]
    return float(np.median(np.abs(((fit.places - nearest.positions) * nearest.normals).sum(1))))
