"""Which keyframes are worth describing. Describing and matching are most of the cost of a map."""

from ..messages import Needs, Prediction

_SETTLED_SIGMA = 0.03
_UNANSWERED_WHEN_OUTSIDE = 3


class Pacing:
    """Every other keyframe is skipped while the pose is sharp, or coasts outside the map."""

    def __init__(self) -> None:
        self._is_relaxed = self._has_skipped = False
        self._unconfirmed = 0

    def observe(self, prediction: Prediction) -> None:
        self._unconfirmed = 0 if prediction.is_confirmed else self._unconfirmed + 1
        is_settled = prediction.is_confirmed and prediction.position_sigma < _SETTLED_SIGMA
        is_outside = self._unconfirmed >= _UNANSWERED_WHEN_OUTSIDE
        self._is_relaxed = prediction.is_localized and (is_settled or is_outside)

    def hurry(self) -> None:
        self._is_relaxed, self._unconfirmed = False, 0

    def takes_turn(self, needs: Needs) -> bool:
        # Bare lines and clouds are followed from each keyframe to the next.
        is_followed = needs.landmarks or (needs.segments and not needs.segment_descriptors)
        self._has_skipped = self._is_relaxed and not self._has_skipped and not is_followed
        return not self._has_skipped
