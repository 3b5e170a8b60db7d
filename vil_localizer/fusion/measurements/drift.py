"""The drift of real odometry that its noise model lacks, which counts while the robot coasts."""

import math

import numpy as np

from ..._base import NS_PER_S
from ..step import Step
from .measurement import Context

# Measured on real flights and drives. Errors of scale and of the gyroscope's axes cause it.
DRIFT_SHARE = 0.02  # of the speed
_DRIFT_TIME_S = 3.0  # for which the drift keeps its direction
_YAW_DRIFT = math.radians(0.15)  # over one metre, as a random walk


class Drift:
    """Process noise on the anchor, while no frame of the window has matched landmarks."""

    is_global = True

    def __init__(self, context: Context) -> None:
        self._filter, self._answered_ns = context.filter, 0

    def update(self, step: Step) -> None:
        filter_ = self._filter
        if any(outcome.is_used and len(outcome.answer.points) for outcome in step.outcomes):
            self._answered_ns = step.tracks.stamp_ns
        if filter_.anchor.value is None or self._answered_ns >= filter_.clones.stamps_ns[0]:
            return
        speed, seconds = math.hypot(*filter_.motion.velocity.tolist()), step.elapsed_ns / NS_PER_S
        variance, of_yaw = (DRIFT_SHARE * speed) ** 2 * _DRIFT_TIME_S, _YAW_DRIFT**2 * speed
        filter_.add_anchor_noise(seconds * np.array([*[variance] * 3, 0, 0, of_yaw]))
