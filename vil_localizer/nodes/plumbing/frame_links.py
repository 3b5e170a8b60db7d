"""Which frame hangs from which in the other nodes' TF. A frame can have one parent only."""

from collections.abc import Collection


class FrameLinks:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, bool]] = {}

    def add(self, parent: str, child: str, is_fixed: bool) -> None:
        self._parents[child.lstrip("/")] = parent.lstrip("/"), is_fixed

    def knows(self, frame: str) -> bool:
        return frame in self._parents or any(frame == each for each, _ in self._parents.values())

    def parent_of(self, frame: str) -> str:
        return self._parents.get(frame, ("", False))[0]

    def top_of_body(self, frame: str, outside: Collection[str]) -> str:
        """The highest frame that fixed joints tie this one to, short of those `outside`."""
        passed = {frame, *outside}
        while (link := self._parents.get(frame)) and link[1] and link[0] not in passed:
            frame = link[0]
            passed.add(frame)
        return frame
