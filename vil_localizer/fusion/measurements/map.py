"""The tight update from a map answer's points and lines."""

from dataclasses import replace

import numpy as np

from ...geometry import PointUpdate, join_observations
from ...messages import MapAnswer
from ..filter import POSE_BLOCKS, Filter, Sensors
from .budget import InformationBudget
from .constraint import update_from_constraint
from .lines import line_observations
from .window import Window, one_match_a_track

_MIN_SHARE_PASSING = 0.5
_MIN_POINT_SHARE = 0.25
# Lines are few and stay in view, so each use takes only part of what a line has left.
_LINE_SPENDING = 0.4


def update_from_answer(
    sensors: Sensors,
    filter_: Filter,
    window: Window,
    budget: InformationBudget,
    answer: MapAnswer,
    clone: int,
) -> bool:
    """False, with the filter unchanged, if most matches fail the gate."""
    T_world_map, rig = filter_.T_world_map, sensors.rig
    assert T_world_map is not None
    if len(answer.constraint.gradient):
        update_from_constraint(filter_, answer.constraint, answer.stamp_ns)
        return True
    points = one_match_a_track(answer.points)
    point_shares = budget.available(points.landmark_ids)
    is_fresh = point_shares >= _MIN_POINT_SHARE
    points, point_shares = points[is_fresh], point_shares[is_fresh]
    poses = T_world_map, filter_.clones[clone]
    observations, present = window.matched_observations(
        replace(answer, points=points), clone, *poses, point_shares
    )

    line_ids = answer.lines.map_lines.ids
    line_shares = _LINE_SPENDING * np.maximum(budget.available(line_ids), 1e-3)
    if len(line_ids):
        view = clone * len(rig.cameras), T_world_map, answer.T_map_camera, rig.cameras[0].focal_px
        observations = join_observations(
            observations, line_observations(answer.lines, line_shares, *view)
        )

    update = PointUpdate.linearize(observations, rig, filter_.clones)
    passed = np.isfinite(update.gated_misfits(filter_.P[POSE_BLOCKS, POSE_BLOCKS]))
    if len(passed) >= sensors.config.min_inliers and passed.mean() < _MIN_SHARE_PASSING:
        return False
    used_points = present[passed[: len(present)]]
    used_lines = passed[len(present) :].reshape(-1, 2).all(axis=1)
    passed[len(present) :] = np.repeat(used_lines, 2)
    filter_.update_poses(*update.information(passed))
    window.remove_tracks(points.track_ids[used_points])
    budget.spend(points.landmark_ids[used_points], point_shares[used_points])
    budget.spend(line_ids[used_lines], line_shares[used_lines])
    return True
