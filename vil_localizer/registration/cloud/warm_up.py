"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from ...geometry import (
    Camera,
    PointUpdate,
    Rig,
    generalized_eigh,
    observations_without_priors,
    positions_and_covariances,
    triangulate,
    with_priors,
)
from ...messages import CloudPatch
from .surfaces import Surfaces


def load_kernels() -> None:
    Surfaces(CloudPatch(np.eye(3), np.eye(3), np.zeros(3), 1.0), np.eye(4)).associate(
        np.eye(3), np.zeros((3, 3, 3))
    )
    generalized_eigh(np.eye(2), np.eye(2))
    views, weights = np.eye(4)[None], np.eye(2)[None]
    observations = observations_without_priors(
        np.arange(2), np.arange(1), np.zeros((1, 2)), weights
    )
    positions_and_covariances(
        with_priors(triangulate(observations, views), observations, views), views
    )
    PointUpdate.linearize(observations, Rig((Camera(np.eye(3), 2, 2),)), views).information(
        np.ones(1)
    )
