"""Notices when the camera has lost sight of all that it followed, and when it sees again."""

import numpy as np

from ._types import Array

_FEW_SURVIVORS = 8
_ENOUGH_TRACKS = 20


class ViewBreaks:
    """Across a break, nothing shows that the robot is still in the same place."""

    def __init__(self) -> None:
        self._ids: Array | None = None
        self._had_view = self.is_broken = False
        self.is_new_view = False  # this frame has corners, none known from before the break
        self.has_recovered = False  # this frame is the first whose corners could be followed

    def observe(self, ids: Array) -> None:
        survivors = (
            0 if self._ids is None else len(np.intersect1d(ids, self._ids, assume_unique=True))
        )
        self._ids = ids
        self.is_broken |= self._had_view and survivors < _FEW_SURVIVORS
        self.is_new_view = self.is_broken and len(ids) >= _ENOUGH_TRACKS
        self.has_recovered = self.is_broken and survivors >= _ENOUGH_TRACKS
        if survivors >= _ENOUGH_TRACKS:
            self._had_view, self.is_broken = True, False
