"""Compiles or loads this package's kernels, so that the first real query is not the slow one."""

import numpy as np

from ...geometry import (
    generalized_eigh,
    observations_without_priors,
    positions_and_covariances,
    triangulate,
)
from ...messages import CloudPatch
from .search import Correlation, Occupancy
from .surfaces import Surfaces


def load_kernels() -> None:
    points = np.eye(3)
    Surfaces(CloudPatch(points, points, np.zeros(3), 1.0)).likelihoods(points, points, np.ones(3))
    generalized_eigh(np.eye(2), np.eye(2))
    views, weights = np.eye(4)[None], np.eye(2, 3)[None]
    observations = observations_without_priors(np.arange(2), np.arange(1), np.eye(1, 3, 2), weights)
    positions_and_covariances(triangulate(observations, views), views)


def load_search_kernels() -> None:
    load_kernels()
    correlation = Correlation(np.eye(3), np.zeros((3, 3)), 1.0, 1)
    next(correlation.search(Occupancy(np.eye(3), 1.0), np.zeros((2, 3)), np.zeros(1)))
