"""Applies what an adjustment found about the anchor and the clones of an earlier window."""

import numpy as np

from ...geometry import invert, log_twist, softened
from ...messages import PoseConstraint
from ..filter import Filter


def update_from_constraint(filter_: Filter, constraint: PoseConstraint, stamp_ns: int) -> None:
    """Clones that have left the window since are marginalized out."""
    assert filter_.T_world_map is not None
    size, stamps = len(constraint.gradient), (stamp_ns - constraint.ages_ns).tolist()
    is_alive = np.array([True, *(stamp in filter_.clone_stamps for stamp in stamps)])
    blocks = np.array(
        [0, *(1 + filter_.clone_stamps.index(s) for s in stamps if s in filter_.clone_stamps)]
    )
    kept = np.repeat(is_alive, 6)
    information, gradient = softened(
        constraint.information.reshape(size, size), constraint.gradient, np.eye(size)[~kept]
    )
    information, gradient = information[np.ix_(kept, kept)], gradient[kept]

    then = np.concatenate([constraint.T_world_map[None], constraint.poses])[is_alive]
    now = np.concatenate([filter_.T_world_map[None], filter_.clones])[blocks]
    gradient = gradient - information @ log_twist(now @ invert(then)).ravel()
    columns, current = (6 * blocks[:, None] + np.arange(6)).ravel(), 6 * len(filter_.clones) + 6
    placed, placed_gradient = np.zeros((current, current)), np.zeros(current)
    placed[np.ix_(columns, columns)], placed_gradient[columns] = information, gradient
    filter_.update_poses(placed, placed_gradient)
