"""A search of the whole map, spread over as many keyframes as it takes."""

from collections.abc import Callable, Iterator

import numpy as np

from .._base import Array

_WORK_A_KEYFRAME = 60_000_000


class Sweep:
    def __init__(self) -> None:
        self._steps: Iterator[int] | None = None
        self._found: list[Array] = []
        self._T_first_now = np.eye(4)

    def follow(self, T_before_now: Array) -> None:
        """The camera has moved since the last keyframe."""
        self._T_first_now = self._T_first_now @ T_before_now

    def advance(
        self, begin: Callable[[Array | None, list[Array]], Iterator[int]], area: Array | None
    ) -> list[Array]:
        """The best places in the whole map, if the sweep ends with this keyframe.

        `begin` is a view's `sweep`, which is called when none is under way.
        """
        if self._steps is None:
            self._found, self._T_first_now = [], np.eye(4)
            self._steps = begin(area, self._found)
        work = 0
        for more in self._steps:
            if (work := work + more) > _WORK_A_KEYFRAME:
                return []
        self._steps = None
        return [T @ self._T_first_now for T in self._found]
