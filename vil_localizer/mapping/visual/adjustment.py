"""Bundle adjustment with GTSAM."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import Array, require
from ...geometry import bearing_axes
from .structure import Structure
from .views import View

_OBSERVATIONS_A_VIEW = 100
_LONG_TRACK = 8
_CAUCHY_PX = 1.5
_CENTRE = np.zeros(2)


def _most_useful_points(structure: Structure, view_count: int) -> Array:
    """The most informative tracks, until every view has enough of them.

    The longest tracks are of coarse blobs, whose centres wander, so length counts only so far.
    """
    starts, views = structure.tracks.starts(), structure.tracks.views
    covered, chosen = np.zeros(view_count, int), []
    lengths = np.diff(starts)
    sharpness = np.add.reduceat(structure.tracks.radians_a_pixel() ** -2.0, starts[:-1]) / lengths
    for point in np.argsort(-np.minimum(lengths, _LONG_TRACK) * sharpness, kind="stable"):
        seen_in = views[starts[point] : starts[point + 1]]
        if covered[seen_in].min() < _OBSERVATIONS_A_VIEW:
            covered[seen_in] += 1
            chosen.append(point)
    return np.array(chosen, int)


def add_projections(
    graph: Any,
    values: Any,
    views: Sequence[View],
    keyframe_of_view: Array,
    structure: Structure,
    origin: Array,
) -> None:
    gtsam = require("gtsam", "mapping")
    pose_key, point_key = gtsam.symbol_shorthand.X, gtsam.symbol_shorthand.L
    tracks, starts = structure.tracks, structure.tracks.starts()
    # Each observation is the centre of a pinhole's image, which therefore may face any way.
    mounts = np.array([view.camera.T_imu_camera for view in views])[tracks.views]
    mounts[:, :3, :3] = mounts[:, :3, :3] @ bearing_axes(tracks.bearings).transpose(0, 2, 1)
    sigmas = tracks.radians_a_pixel()
    loss, unit_camera = gtsam.noiseModel.mEstimator.Cauchy(_CAUCHY_PX), gtsam.Cal3_S2()
    for point in _most_useful_points(structure, len(views)).tolist():
        values.insert(point_key(point), structure.positions[point] - origin)
        for k in range(starts[point], starts[point + 1]):
            view = tracks.views[k]
            noise = gtsam.noiseModel.Robust(loss, gtsam.noiseModel.Isotropic.Sigma(2, sigmas[k]))
            keys = pose_key(int(keyframe_of_view[view])), point_key(point)
            graph.add(
                gtsam.GenericProjectionFactorCal3_S2(
                    _CENTRE, noise, *keys, unit_camera, gtsam.Pose3(mounts[k])
                )
            )


def optimized_poses(graph: Any, values: Any, count: int, max_iterations: int) -> Array:
    gtsam = require("gtsam", "mapping")
    settings = gtsam.LevenbergMarquardtParams()
    settings.setMaxIterations(max_iterations)
    settings.setRelativeErrorTol(2e-3)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
    return np.array([result.atPose3(gtsam.symbol_shorthand.X(k)).matrix() for k in range(count)])


def adjust_poses(
    T_map_imus: Array,
    views: Sequence[View],
    keyframe_of_view: Array,
    structure: Structure,
    start: Array,
    sigmas: Array,
) -> Array:
    """The keyframe poses that best fit both the images and the given poses.

    `structure` is as seen from the poses `start`. `sigmas` are the given ones': metres, radians.
    """
    gtsam = require("gtsam", "mapping")
    graph, values, key = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.symbol_shorthand.X
    origin = T_map_imus[:, :3, 3].mean(axis=0)
    noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat(sigmas[::-1], 3))

    def local(T: Array) -> Any:
        return gtsam.Pose3(gtsam.Rot3(T[:3, :3]), T[:3, 3] - origin)

    for k, T in enumerate(T_map_imus):
        values.insert(key(k), local(start[k]))
        graph.add(gtsam.PriorFactorPose3(key(k), local(T), noise))
    add_projections(graph, values, views, keyframe_of_view, structure, origin)
    adjusted = optimized_poses(graph, values, len(T_map_imus), 12)
    adjusted[:, :3, 3] += origin
    return adjusted
