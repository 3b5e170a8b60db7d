"""Notices when the camera has lost sight of all that it followed, and when it sees again."""

import numpy as np

from ..._base import Array, rows_in

_CHANCE_SHARE = 0.4  # this many tracks may survive a cut to a place that looks alike
_LEAST_SURVIVORS = 8
CORNERS_OF_A_VIEW = 20  # a covered lens shows fewer


class ViewBreaks:
    """Across a break, nothing shows that the robot is still in the same place."""

    def __init__(self) -> None:
        self._ids = np.empty(0, np.int64)
        self._had_view = self.is_broken = False
        self.is_new_view = False  # this frame has corners, none known from before the break
        self.has_recovered = False  # this frame is the first whose corners could be followed

    def observe(self, ids: Array) -> None:
        survivors = int(np.count_nonzero(rows_in(self._ids, ids) >= 0))
        is_following = survivors >= max(_CHANCE_SHARE * len(self._ids), _LEAST_SURVIVORS)
        was_broken, self._ids = self.is_broken, ids
        self._had_view |= is_following
        self.is_broken = self._had_view and not is_following
        self.has_recovered = was_broken and is_following
        self.is_new_view = self.has_recovered or (self.is_broken and len(ids) >= CORNERS_OF_A_VIEW)
