"""What the map made of each keyframe, and two of them to show."""

from array import array

from ..messages import Frame, Keypoints, MapAnswer

Keyframe = tuple[Frame, Keypoints, MapAnswer]


class KeyframeLog:
    """`recognized` is the last with matches. `missed` is from the longest run with no answer."""

    def __init__(self) -> None:
        self.stamps_ns, self.matches = array("q"), array("i")
        self.recognized: Keyframe | None = None
        self.missed: Keyframe | None = None
        self._halfway: Keyframe | None = None
        self._next_halfway: Keyframe | None = None
        self._misses = self._most_misses = 0

    def add(self, keyframe: Keyframe | None) -> None:
        """The same one may be given again."""
        if keyframe is None or keyframe[0].stamp_ns in self.stamps_ns[-1:]:
            return
        answer = keyframe[2]
        self.stamps_ns.append(keyframe[0].stamp_ns)
        self.matches.append(len(answer.points) + len(answer.lines) if answer.has_pose else 0)
        if self.matches[-1]:
            self.recognized = keyframe
        self._misses = 0 if answer.has_pose else self._misses + 1
        # Renewed at each power of two, which keeps one from the run's middle without storing all.
        if self._misses.bit_count() == 1:
            self._halfway = self._next_halfway if self._misses > 1 else keyframe
            self._next_halfway = keyframe
        if self._misses > self._most_misses:
            self._most_misses, self.missed = self._misses, self._halfway
