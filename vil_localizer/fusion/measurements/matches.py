"""The one update from all of an answer's layers: points, lines and cloud."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...geometry import Observations, join_observations
from ...messages import MapAnswer, PointMatches
from ..filter import MapView, shared_covariance
from .constraint import constraint_equations
from .lines import line_observations
from .measurement import Context
from .window import one_match_a_track

_MIN_SHARE_PASSING = 0.5


def lasting_share(observations: Observations, points: PointMatches, T_world_map: Array) -> float:
    """The share of the matches' variance that is the map's, and so comes again in the next view.

    The rest is their keypoints'. `points` are the first of the observations, and lines follow.
    """
    roots = observations.prior_weights[: len(points)] @ T_world_map[:3, :3]
    of_keypoints = len(points) - np.vdot(roots @ points.covariances, roots) / 3
    return 1 - of_keypoints / (len(observations.prior_weights) + 1)


def update_from_answer(
    context: Context, answer: MapAnswer, clone: int, cloud_share: float = 1.0
) -> bool:
    """False, with the filter unchanged, if the cloud's constraint or most matches fail the gate.

    No observation counts twice. Matched tracks leave the window here, and the constraint counts by
    `cloud_share`, the share of its images that no earlier constraint had.
    """
    filter_, window, rig = context.filter, context.window, context.filter.rig
    T_world_map, T_world_imu = filter_.anchor.value, filter_.clones.poses[clone]
    assert T_world_map is not None
    points = one_match_a_track(answer.points)
    observations, present = window.matched_observations(
        rig, replace(answer, points=points), clone, T_world_map, T_world_imu
    )
    if len(answer.lines):
        view = clone * len(rig.cameras), T_world_map, answer.T_map_camera, rig.lead.focal_px
        observations = join_observations(observations, line_observations(answer.lines, *view))

    map_sigma = np.nan_to_num(answer.map_sigma)
    map_error = shared_covariance(map_sigma, T_world_imu[:3, 3])
    update = filter_.linearize(observations)
    passed = np.isfinite(filter_.gated_misfits(update, map_error))
    if len(passed) >= context.sensors.config.min_inliers and passed.mean() < _MIN_SHARE_PASSING:
        return False
    passed[len(present) :] = np.repeat(passed[len(present) :].reshape(-1, 2).all(axis=1), 2)
    information, gradient = update.information(passed)
    on_anchor = information[:6, :6] / lasting_share(observations, points[present], T_world_map)
    if len(answer.constraint.gradient):
        of_cloud = constraint_equations(filter_, answer.constraint, answer.stamp_ns)
        if not filter_.passes_gate(*of_cloud, map_error):
            return False
        information += cloud_share * of_cloud[0]
        gradient += cloud_share * of_cloud[1]
        on_anchor += of_cloud[0][:6, :6]
    filter_.update_views(information, gradient, MapView(clone, on_anchor, map_sigma))
    window.remove_tracks(points.track_ids[present[passed[: len(present)]]])
    return True
