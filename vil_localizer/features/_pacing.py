"""Which keyframes are worth describing. Describing and matching are most of the cost of a map."""

from ..messages import Needs, Prediction

_SETTLED_SIGMA = 0.03
_UNANSWERED_WHEN_OUTSIDE = 4
_SETTLED_STRIDE, _OUTSIDE_STRIDE = 2, 3


class Pacing:
    """Keyframes are skipped while the pose is sharp, and while it coasts outside the map."""

    def __init__(self) -> None:
        self._stride, self._skipped, self._unconfirmed = 1, 0, 0
        self.wants_segments = True

    def observe(self, prediction: Prediction) -> None:
        self._unconfirmed = 0 if prediction.is_confirmed else self._unconfirmed + 1
        if prediction.is_confirmed and prediction.position_sigma < _SETTLED_SIGMA:
            self._stride = _SETTLED_STRIDE
        elif prediction.is_localized and self._unconfirmed >= _UNANSWERED_WHEN_OUTSIDE:
            self._stride = _OUTSIDE_STRIDE
        else:
            self._stride = 1

    def hurry(self) -> None:
        self._stride, self._unconfirmed = 1, 0

    def takes_turn(self, needs: Needs) -> bool:
        # Bare lines and clouds are followed from each keyframe to the next.
        is_due = self._skipped + 1 >= self._stride or needs.bare_lines or needs.landmarks
        self._skipped = 0 if is_due else self._skipped + 1
        if is_due:
            # Points alone hold a sharp pose. Outside the map, lines get every other turn.
            is_lines_turn = self._stride == _OUTSIDE_STRIDE and not self.wants_segments
            self.wants_segments = self._stride == 1 or is_lines_turn or needs.bare_lines
        return is_due
