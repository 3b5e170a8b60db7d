"""Brings what an adjustment found about an earlier window to the filter's present one."""

import numpy as np

from ..._types import Array
from ...geometry import invert, log_twist, softened
from ...messages import PoseConstraint
from ..filter import Filter


def constraint_equations(
    filter_: Filter, constraint: PoseConstraint, stamp_ns: int
) -> tuple[Array, Array]:
    """HᵀH and Hᵀr over the anchor and the clones. Those that have left are marginalized out."""
    assert filter_.anchor.value is not None
    clones = filter_.clones
    size, stamps = len(constraint.gradient), (stamp_ns - constraint.ages_ns).tolist()
    is_alive = np.array([True, *(stamp in clones.stamps_ns for stamp in stamps)])
    blocks = np.array(
        [0, *(1 + clones.stamps_ns.index(s) for s in stamps if s in clones.stamps_ns)]
    )
    kept = np.repeat(is_alive, 6)
    information, gradient = softened(
        constraint.information.reshape(size, size), constraint.gradient, np.eye(size)[~kept]
    )
    information, gradient = information[np.ix_(kept, kept)], gradient[kept]

    then = np.concatenate([constraint.T_world_map[None], constraint.poses])[is_alive]
    now = np.concatenate([filter_.anchor.value[None], clones.poses])[blocks]
    gradient = gradient - information @ log_twist(now @ invert(then)).ravel()
    columns, current = (6 * blocks[:, None] + np.arange(6)).ravel(), clones.size + 6
    placed, placed_gradient = np.zeros((current, current)), np.zeros(current)
    placed[np.ix_(columns, columns)], placed_gradient[columns] = information, gradient
    return placed, placed_gradient
