"""Compiles or loads the fuser's kernels, so that the first real frame is not the slow one."""

import numpy as np

from ..geometry import (
    Camera,
    PointUpdate,
    Rig,
    generalized_eigh,
    observations_without_priors,
    pivoted_root,
    positions_and_covariances,
    solve_lower_columns,
    warm_up_lenses,
    warm_up_rotations,
)
from .filter import InertialState, propagate


def load_kernels() -> None:
    warm_up_rotations()
    warm_up_lenses()
    propagate(InertialState(0, np.eye(4), *np.zeros((3, 3))), np.zeros((1, 7)), 1, 9.81, np.ones(4))
    solve_lower_columns(np.eye(2), pivoted_root(np.eye(2), 0.0))
    generalized_eigh(np.eye(2), np.eye(2))
    rig, poses = Rig((Camera(np.eye(3), 2, 2),)), np.tile(np.eye(4), (3, 1, 1))
    weights = np.tile(np.eye(2, 3), (3, 1, 1))
    observations = observations_without_priors(
        np.array([0, 3]), np.arange(3), np.tile([0.0, 0, 1], (3, 1)), weights
    )
    update = PointUpdate.linearize(observations, rig, poses)
    positions_and_covariances(update.rows, poses)
    update.information(update.gated_misfits(np.eye(update.size)))
