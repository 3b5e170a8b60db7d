"""Compiles or loads the fuser's kernels, so that the first real frame is not the slow one."""

import numpy as np

from ..geometry import Camera, Rig
from ..geometry._linear import pivoted_root, solve_lower_columns
from ..geometry._point_update import PointUpdate
from ..geometry._rotations import warm_up_rotations
from ..geometry._triangulation import positions_and_covariances, sightings_without_priors
from ._propagation import InertialState, propagate


def warm_up() -> None:
    warm_up_rotations()
    propagate(InertialState(0, np.eye(4), *np.zeros((3, 3))), np.zeros((1, 7)), 1, 9.81, np.ones(4))
    solve_lower_columns(np.eye(2), pivoted_root(np.eye(2), 0.0))
    rig, poses = Rig((Camera(np.eye(3), 2, 2),)), np.tile(np.eye(4), (3, 1, 1))
    weights = np.tile(np.eye(2), (3, 1, 1))
    sightings = sightings_without_priors(np.array([0, 3]), np.arange(3), np.zeros((3, 2)), weights)
    update = PointUpdate.linearize(sightings, rig, poses)
    positions_and_covariances(update.rows, poses)
    update.information(update.gated_misfits(np.eye(update.size)))
