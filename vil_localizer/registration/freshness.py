"""How much of a window is new, and how to carry a pose from an earlier one."""

import numpy as np

from .._base import NS_PER_S, Array
from ..geometry import invert
from ..messages import Prediction

_LONGEST_CARRY_NS = 8 * NS_PER_S


class Freshness:
    """Each image stays for many keyframes, and must count once in all."""

    def __init__(self) -> None:
        self._newest_ns: int | None = None
        self._newest_pose = np.eye(4)

    def motion_since(self, prediction: Prediction) -> Array | None:
        """T_then_now of the IMU since the last `take`, unless that was long ago."""
        window, age_ns = prediction.window, prediction.stamp_ns - (self._newest_ns or 0)
        rows = np.flatnonzero(window.ages_ns == age_ns)
        if self._newest_ns is None or not (len(rows) or 0 < age_ns < _LONGEST_CARRY_NS):
            return None
        # A slow search outlasts the window.
        return invert(window.poses[rows[0]] if len(rows) else self._newest_pose) @ window.poses[-1]

    def take(self, prediction: Prediction) -> float:
        """The share of the window's poses that came after the last call."""
        stamps_ns = (prediction.stamp_ns - prediction.window.ages_ns).tolist()
        last_ns, self._newest_ns = self._newest_ns, stamps_ns[-1] if stamps_ns else None
        if stamps_ns:
            self._newest_pose = prediction.window.poses[-1]
        return 1 - (stamps_ns.index(last_ns) + 1) / len(stamps_ns) if last_ns in stamps_ns else 1.0
