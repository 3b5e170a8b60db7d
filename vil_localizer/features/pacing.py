"""How much of each keyframe is worth describing, which is most of the cost of a map."""

import numpy as np

from .._base import NS_PER_S
from ..geometry import pose_error
from ..messages import Needs, Prediction

_SHARP_SIGMA = 0.03
_SLOW = np.array([0.5, 0.4])  # m/s and rad/s
_UNANSWERED_WHEN_OUTSIDE = 4
_SLOW_STRIDE, _OUTSIDE_STRIDE = 2, 4


def _is_slow(before: Prediction, now: Prediction) -> bool:
    step = np.linalg.norm(pose_error(now.T_map_camera, before.T_map_camera).reshape(2, 3), axis=1)
    return bool((step < _SLOW * (now.stamp_ns - before.stamp_ns) / NS_PER_S).all())


class Pacing:
    """Keyframes are skipped while the pose is sharp and slow, or coasts outside the map."""

    def __init__(self) -> None:
        self._last = Prediction()
        self._stride, self._skipped, self._unconfirmed = 1, 0, 0
        self._points_suffice, self.wants_segments = False, True

    def observe(self, prediction: Prediction) -> None:
        self._unconfirmed = 0 if prediction.is_confirmed else self._unconfirmed + 1
        is_sharp = prediction.is_confirmed and prediction.position_sigma < _SHARP_SIGMA
        self._points_suffice = is_sharp or prediction.is_held_by_points
        if is_sharp and _is_slow(self._last, prediction):
            self._stride = _SLOW_STRIDE
        elif prediction.is_localized and self._unconfirmed >= _UNANSWERED_WHEN_OUTSIDE:
            self._stride = _OUTSIDE_STRIDE
        else:
            self._stride = 1
        self._last = prediction

    def hurry(self) -> None:
        self._stride, self._unconfirmed, self._points_suffice = 1, 0, False

    def takes_turn(self, needs: Needs) -> bool:
        # Bare lines and clouds are followed from each keyframe to the next.
        if self._skipped + 1 < self._stride and not (needs.bare_lines or needs.landmarks):
            self._skipped += 1
            return False
        # Outside the map, lines get every other turn.
        are_lines_resting = self._points_suffice or (self._stride > 1 and self.wants_segments)
        self.wants_segments = needs.bare_lines or not needs.keypoints or not are_lines_resting
        self._skipped = 0
        return True
