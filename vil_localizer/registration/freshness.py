"""How much of a window is new, and how to carry a pose from an earlier one."""

import numpy as np

from .._types import Array
from ..geometry import invert
from ..messages import Prediction


class Freshness:
    """Each image stays for many keyframes, and must count once in all."""

    def __init__(self) -> None:
        self._newest_ns: int | None = None

    def motion_since(self, prediction: Prediction) -> Array | None:
        """T_then_now of the IMU since the last `take`, if the window still holds that pose."""
        window = prediction.window
        rows = np.flatnonzero(prediction.stamp_ns - window.ages_ns == self._newest_ns)
        return invert(window.poses[rows[0]]) @ window.poses[-1] if len(rows) else None

    def take(self, prediction: Prediction) -> float:
        """The share of the window's poses that came after the last call."""
        stamps_ns = (prediction.stamp_ns - prediction.window.ages_ns).tolist()
        last_ns, self._newest_ns = self._newest_ns, stamps_ns[-1] if stamps_ns else None
        return 1 - (stamps_ns.index(last_ns) + 1) / len(stamps_ns) if last_ns in stamps_ns else 1.0
