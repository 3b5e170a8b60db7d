"""Notices when the camera has lost sight of all that it followed, and when it sees again."""

import numpy as np

from ._arrays import rows_in
from ._types import Array

_CHANCE_SHARE = 0.4  # this many tracks may survive a cut to a place that looks alike
_FEW_TRACKS, _ENOUGH_TRACKS = 8, 20


class ViewBreaks:
    """Across a break, nothing shows that the robot is still in the same place."""

    def __init__(self) -> None:
        self._ids = np.empty(0, np.int64)
        self._had_view = self.is_broken = False
        self.is_new_view = False  # this frame has corners, none known from before the break
        self.has_recovered = False  # this frame is the first whose corners could be followed

    def observe(self, ids: Array) -> None:
        survivors = int(np.count_nonzero(rows_in(self._ids, ids) >= 0))
        is_cut, self._ids = survivors < max(_CHANCE_SHARE * len(self._ids), _FEW_TRACKS), ids
        self.is_broken |= self._had_view and is_cut
        is_following = not is_cut and survivors >= _ENOUGH_TRACKS
        self.is_new_view = self.is_broken and len(ids) >= _ENOUGH_TRACKS
        self.has_recovered = self.is_broken and is_following
        if is_following:
            self._had_view, self.is_broken = True, False
