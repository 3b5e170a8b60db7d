"""After a break in the view, nothing vouches for the map pose until the map agrees with it."""

from ...messages import Evidence, MapAnswer

_EMPTY_ANSWERS_WHEN_OUTSIDE = 6
_CLASHES_OF_A_BROKEN_FILTER = 2


class Doubt:
    def __init__(self) -> None:
        self.is_blind = False  # an empty answer then says nothing of where the map ends
        self.is_open = False  # the view broke off, and the map has not agreed since
        self.is_displaced = False  # the map then showed another place
        self._began_in_map = False
        self._break_ns = self._empty_answers = self._clashes = 0

    @property
    def withholds_pose(self) -> bool:
        """Outside the map there is nothing to ask, so the pose coasts there as it always does."""
        return self.is_open and self._began_in_map

    def note_break(self, stamp_ns: int, has_pose: bool) -> None:
        is_in_map = self._empty_answers < _EMPTY_ANSWERS_WHEN_OUTSIDE
        self._began_in_map = self.withholds_pose or is_in_map
        self.is_open, self._break_ns = has_pose, stamp_ns

    def note_empty_answer(self) -> None:
        self._empty_answers += not self.is_blind

    def note_agreement(self, answer: MapAnswer) -> None:
        self.is_open &= answer.stamp_ns < self._break_ns  # it may be late, from before the break
        self._empty_answers = self._clashes = 0

    def note_conflict(self, answer: MapAnswer) -> None:
        is_of_new_view = self.is_open and answer.stamp_ns >= self._break_ns
        self.is_displaced = is_of_new_view and len(answer.points) > 0

    def note_clash(self, earlier: MapAnswer, answer: MapAnswer) -> None:
        """The odometry does not lead from one to the other; if both are strong, it is wrong."""
        self._clashes += earlier.evidence is answer.evidence is Evidence.STRONG
        self.is_displaced |= self._clashes >= _CLASHES_OF_A_BROKEN_FILTER
