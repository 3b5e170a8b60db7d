"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from ..geometry import (
    Camera,
    PointUpdate,
    Rig,
    generalized_eigh,
    observations_without_priors,
    positions_and_covariances,
    triangulate,
    with_priors,
)
from ..messages import CloudPatch
from .cloud import Surfaces
from .lines import LineFrame, likely_corrections, pair_lines


def warm_up_lines() -> None:
    frame = LineFrame(np.eye(4), np.eye(2)[None], np.array([[[1.0, 0, 1], [0, 1, 1]]]), np.ones(1))
    bounds = np.array([[-1.0, -1], [1, 1]])
    pair_lines(frame.segments, frame.ends, frame.sigmas, np.eye(4), bounds, 500.0, 2.0)
    likely_corrections([frame], np.full(3, 0.01), 0.01, 1)


def warm_up_cloud() -> None:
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
