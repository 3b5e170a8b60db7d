"""What a rough pose is worth, and how far around it to look."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import Array
from ..geometry import pose_error

# Log-odds of a place at the hint, against one elsewhere. A pose clicked on a screen is often
# further off than its covariance says, so a wider region has odds too.
_STATED_ODDS, _CLICKED_ODDS = 12.0, 9.0
CLICK_SIGMAS = np.array([1.3, 1.3, 0.7, math.radians(15)])
SEARCHED_SIGMAS, SEARCHED_CLICK_SIGMAS = 3.0, 1.7
LEVEL = [0, 1, 2, 5]  # of a pose's error: x, y, z and yaw


@dataclass(frozen=True, eq=False)
class Hint:
    T_map_camera: Array
    covariance: Array

    def stated_odds(self, T_map_camera: Array) -> float:
        return self._odds(T_map_camera, _STATED_ODDS, np.zeros(4))

    def clicked_odds(self, T_map_camera: Array) -> float:
        return self._odds(T_map_camera, _CLICKED_ODDS, CLICK_SIGMAS)

    def covers(self, T_map_camera: Array) -> bool:
        """Whether the pose is one that the covariance allows."""
        return self.stated_odds(T_map_camera) > _STATED_ODDS / 3

    def is_near(self, T_map_camera: Array) -> bool:
        """Whether a click could be this far off."""
        return self.clicked_odds(T_map_camera) > _CLICKED_ODDS / 3

    def _odds(self, T_map_camera: Array, most: float, widening: Array) -> float:
        error = pose_error(T_map_camera, self.T_map_camera)[LEVEL]
        covariance = self.covariance[np.ix_(LEVEL, LEVEL)] + np.diag(widening**2)
        return max(most - float(error @ np.linalg.solve(covariance, error)) / 2, 0.0)

    @property
    def stated_reach(self) -> Array:
        """In x, y, z and yaw."""
        return SEARCHED_SIGMAS * np.sqrt(self.covariance.diagonal()[LEVEL])

    @property
    def clicked_reach(self) -> Array:
        return np.hypot(self.stated_reach, SEARCHED_CLICK_SIGMAS * CLICK_SIGMAS)
