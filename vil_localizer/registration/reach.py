"""How far from a predicted pose a search must look."""

import math

import numpy as np

from .._types import Array

_SIGMAS = 2.5
_POSITION_RANGE = (0.2, 3.0)
_YAW_RANGE = (math.radians(2), math.radians(25))


def search_reach(covariance: Array) -> tuple[Array, float]:
    """Metres along each of the map's axes, and radians of yaw."""
    reach = _SIGMAS * np.sqrt(covariance.diagonal())
    return np.clip(reach[:3], *_POSITION_RANGE), float(np.clip(reach[5], *_YAW_RANGE))
