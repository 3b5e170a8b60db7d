"""The drift of real odometry that its noise model lacks."""

import math

import numpy as np

from ..._base import NS_PER_S
from ..step import Step
from .measurement import Context

# Measured on real flights and drives. Errors of scale and of the gyroscope's axes cause it.
DRIFT_SHARE = 0.02  # of the speed
_DRIFT_TIME_S = 3.0  # for which the drift keeps its direction
_YAW_DRIFT = math.radians(0.15)  # over one metre, as a random walk
_SHORT_WAY = 1.0  # over less, the noise model and the map's error cover the drift


class Drift:
    """Process noise on the anchor, once the robot has gone some way since the map last answered."""

    is_global = True

    def __init__(self, context: Context) -> None:
        self._filter, self._way = context.filter, 0.0

    def update(self, step: Step) -> None:
        filter_, seconds = self._filter, step.elapsed_ns / NS_PER_S
        speed = math.hypot(*filter_.motion.velocity.tolist())
        is_answered = any(outcome.is_used for outcome in step.outcomes)
        self._way = speed * seconds + (0.0 if is_answered else self._way)
        if filter_.anchor.value is not None and self._way > _SHORT_WAY:
            variance, of_yaw = (DRIFT_SHARE * speed) ** 2 * _DRIFT_TIME_S, _YAW_DRIFT**2 * speed
            filter_.add_anchor_noise(seconds * np.array([*[variance] * 3, 0, 0, of_yaw]))
