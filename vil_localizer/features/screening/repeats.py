"""Notices an image that the driver has sent before."""

import cv2

from ..._base import NS_PER_S, Array
from ...messages import Frame

_HALVINGS = 2  # averages away noise, and the marks of another encoding
_ALIKE_GREY = 1.0
_SUDDEN_SHARE = 0.2  # no camera slows down by this much from one frame to the next
_LONGEST_RUN, _LONGEST_RUN_NS = 5, NS_PER_S // 4


class _Eye:
    def __init__(self) -> None:
        self._thumbnail: Array | None = None

    def change(self, image: Array) -> float | None:
        """The mean change of grey since the last image; None for the first."""
        now = image
        for _ in range(_HALVINGS):  # OpenCV averages by two far quicker than by four
            height, width = max(now.shape[0] // 2, 1), max(now.shape[1] // 2, 1)
            whole = now[: 2 * height, : 2 * width]
            now = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
        before, self._thumbnail = self._thumbnail, now
        return None if before is None else cv2.norm(before, now, cv2.NORM_L1) / now.size


def _is_far_less(change: float | None, expected: float) -> bool:
    return change is not None and change <= min(_SUDDEN_SHARE * expected, _ALIKE_GREY)


class Repeats:
    """A resting camera's images differ by their noise, and as much as they did a frame ago.

    A long run of equal images is taken for rest: a simulator has no noise.
    """

    def __init__(self) -> None:
        self._left, self._right = _Eye(), _Eye()
        self._fresh_change, self._fresh_ns = 0.0, 0
        self._run = 0
        self.is_repeat = False
        self.is_right_stale = False  # the left image has moved on, and the right has not

    def observe(self, frame: Frame, follows_a_break: bool) -> None:
        """The change across a break in the view says nothing of the camera's speed."""
        change = self._left.change(frame.image)
        is_alike = _is_far_less(change, self._fresh_change)
        self._run = self._run + 1 if is_alike else 0
        if is_alike and follows_a_break:
            self._run += _LONGEST_RUN
        is_recent = 0 <= frame.stamp_ns - self._fresh_ns <= _LONGEST_RUN_NS
        self.is_repeat = 0 < self._run <= _LONGEST_RUN and is_recent
        if not is_alike:
            self._fresh_ns = frame.stamp_ns
        if not self.is_repeat:
            self._fresh_change = change or 0.0
        right = None if frame.right_image is None else self._right.change(frame.right_image)
        self.is_right_stale = not is_alike and _is_far_less(right, change or 0.0)
