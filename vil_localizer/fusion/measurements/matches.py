"""The one update from all of an answer's layers: points, lines and cloud."""

from dataclasses import replace

import numpy as np

from ...geometry import join_observations
from ...messages import MapAnswer
from .budget import InformationBudget
from .constraint import constraint_equations
from .lines import line_observations
from .measurement import Context
from .window import one_match_a_track

_MIN_SHARE_PASSING = 0.5
_MIN_POINT_SHARE = 0.25
# Lines are few and stay in view, so each use takes only part of what a line has left.
_LINE_SPENDING = 0.4


def update_from_answer(
    context: Context, budget: InformationBudget, answer: MapAnswer, clone: int
) -> bool:
    """False, with the filter unchanged, if most matches fail the gate.

    No observation counts twice. Matched tracks leave the window here, while a cloud's constraint
    comes from tracks that had left it before.
    """
    filter_, window, rig = context.filter, context.window, context.filter.rig
    T_world_map = filter_.anchor.value
    assert T_world_map is not None
    points = one_match_a_track(answer.points)
    point_shares = budget.available(points.landmark_ids)
    is_fresh = point_shares >= _MIN_POINT_SHARE
    points, point_shares = points[is_fresh], point_shares[is_fresh]
    poses = T_world_map, filter_.clones.poses[clone]
    observations, present = window.matched_observations(
        rig, replace(answer, points=points), clone, *poses, point_shares
    )

    line_ids = answer.lines.map_lines.ids
    line_shares = _LINE_SPENDING * np.maximum(budget.available(line_ids), 1e-3)
    if len(line_ids):
        view = clone * len(rig.cameras), T_world_map, answer.T_map_camera, rig.cameras[0].focal_px
        observations = join_observations(
            observations, line_observations(answer.lines, line_shares, *view)
        )

    update = filter_.linearize(observations)
    passed = np.isfinite(filter_.gated_misfits(update))
    if len(passed) >= context.sensors.config.min_inliers and passed.mean() < _MIN_SHARE_PASSING:
        return False
    used_points = present[passed[: len(present)]]
    used_lines = passed[len(present) :].reshape(-1, 2).all(axis=1)
    passed[len(present) :] = np.repeat(used_lines, 2)
    information, gradient = update.information(passed)
    if len(answer.constraint.gradient):
        of_cloud = constraint_equations(filter_, answer.constraint, answer.stamp_ns)
        information, gradient = information + of_cloud[0], gradient + of_cloud[1]
    filter_.update_views(information, gradient)
    window.remove_tracks(points.track_ids[used_points])
    budget.spend(points.landmark_ids[used_points], point_shares[used_points])
    budget.spend(line_ids[used_lines], line_shares[used_lines])
    return True
