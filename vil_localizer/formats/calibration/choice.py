"""Tells which of a file's cameras an image topic shows."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..._base import Array
from ...errors import InputError
from .lens import Lens
from .section import Section

_log = logging.getLogger(__name__)
_SAYS_NOTHING = {"image", "img", "raw", "rect", "compressed", "camera", "cam", "sample"}
_SIDES = {"left": 0, "infra1": 0, "fisheye1": 0, "right": 1, "infra2": 1, "fisheye2": 1}


@dataclass(frozen=True, eq=False)
class StatedCamera:
    """One camera of a file. Its lens's `T_pair_camera` is in a frame that all of them share."""

    name: str
    lens: Lens
    section: Section
    T_imu_camera: Array | None = None
    topic: str = ""
    time_offset_s: float = 0.0
    readout_s: float = 0.0
    rank: int = 0  # a higher one is taken only if a topic or the images' size singles it out

    @property
    def size(self) -> tuple[int, int]:
        return self.lens.camera.width, self.lens.camera.height


def bare(topic: str) -> str:
    return topic.removesuffix("/compressed").strip("/")


def _words(topic: str) -> set[str]:
    """Those that may name a camera. `camera_2` and `image_02` become `cam2`."""
    text = re.sub(r"(image|rect)_(color|mono)", "", topic.lower())
    text = re.sub(r"(?<![a-z])(?:camera|cam|image|img)_?0*(\d+)", r"cam\1/", text)
    text = text.replace("infrared_", "infra").replace("fisheye_", "fisheye").replace("grey", "gray")
    return set(re.findall(r"[a-z0-9]+", text)) - _SAYS_NOTHING


def side_of(name: str) -> int | None:
    """0 if a topic's or a folder's name says left, 1 if it says right."""
    words = _words(name)
    for meanings in (_SIDES, {"cam0": 0, "cam1": 1}):
        if len(sides := {meanings[word] for word in words & meanings.keys()}) == 1:
            return sides.pop()
    return None


def _foremost(cameras: Sequence[StatedCamera]) -> list[StatedCamera]:
    return [camera for camera in cameras if camera.rank == min(c.rank for c in cameras)]


def _only(cameras: Sequence[StatedCamera]) -> StatedCamera | None:
    return found[0] if len(found := _foremost(cameras)) == 1 else None


def _by_topic(cameras: Sequence[StatedCamera], topic: str) -> StatedCamera | None:
    """The same topic; or the one with all the words that set a camera's topic apart."""
    named = [camera for camera in cameras if camera.topic]
    if same := [camera for camera in named if bare(camera.topic) == bare(topic)]:
        return _only(same)
    shared = set.intersection(*(_words(c.topic) for c in named)) if len(named) > 1 else set()
    own = {camera: _words(camera.topic) - shared for camera in named}
    fitting = [camera for camera in named if own[camera] and own[camera] <= _words(topic)]
    return _only([c for c in fitting if not any(own[c] < own[other] for other in fitting)])


def _by_name(cameras: Sequence[StatedCamera], topic: str) -> StatedCamera | None:
    """`cam2` is the third camera, and `right` the second of a pair."""
    names = {word.removeprefix("cam") for word in _words(topic) if re.fullmatch(r"cam\d+", word)}
    if same := [camera for camera in cameras if camera.name[3:] in names]:
        return _only(same)
    pair, side = _foremost(cameras), side_of(topic)
    if side is None or len(pair) != 2:
        return None
    return _only([c for c in pair if side_of(c.topic) == side]) or pair[side]


def in_default_order(cameras: Sequence[StatedCamera]) -> list[StatedCamera]:
    """The file's, except that cameras which state our default topics take those places."""
    places = {"cam0/image_raw": 0, "cam1/image_raw": 1}
    if not any(places.get(bare(camera.topic)) == 0 for camera in cameras):
        places = {}
    return sorted(cameras, key=lambda c: (c.rank, places.get(bare(c.topic), 2)))


def _is_another_camera(cameras: Sequence[StatedCamera], topic: str, seen: Collection[str]) -> bool:
    """Whether the calibrated cameras are recorded beside it, or its number is beyond theirs."""
    stated = {bare(camera.topic) for camera in cameras}
    if bare(topic) in stated:
        return False
    numbers = [int(word[3:]) for word in _words(topic) if re.fullmatch(r"cam\d{1,2}", word)]
    return any(bare(name) in stated for name in seen) or max(numbers, default=0) >= len(cameras)


def _matches(cameras: Sequence[StatedCamera], topics: Sequence[str]) -> list[StatedCamera | None]:
    """A mere name counts only if all topics have one, since others count cameras from 1."""
    found = [_by_topic(cameras, topic) for topic in topics]
    named = [
        camera or _by_name(cameras, topic) for camera, topic in zip(found, topics, strict=True)
    ]
    return named if all(named) and len(set(named)) == len(named) else found


def _unclear(cameras: Sequence[StatedCamera], topic: str, place: str) -> InputError:
    listed = ", ".join(f"{c.name} ({c.topic})" if c.topic else c.name for c in cameras)
    return InputError(
        f"{place}: nothing says which of {listed} is on {topic}; give that camera the topic, "
        f"or name the one or two to use after the path, as in FILE:{cameras[-1].name}"
    )


def choose(
    cameras: Sequence[StatedCamera], topics: Sequence[str], seen: Collection[str], place: str
) -> list[StatedCamera]:
    """The cameras of the left and the right topic, either of which may be unknown.

    `seen` are all image topics that there are. The first camera brings the second along.
    """
    cameras, (left, right) = in_default_order(cameras), (*topics, "", "")[:2]
    usual = _foremost(cameras)
    if len(cameras) == 1:
        only = cameras[0]
        is_other = {side_of(left), side_of(only.topic)} == {0, 1} or only.topic in seen
        if left and is_other and not _by_topic(cameras, left):
            _log.warning("%s: is for %s, and is used on %s", place, only.topic, left)
        return cameras
    asked = [topic for topic in (left, right) if topic]
    found = ([] if left else usual[:1]) + _matches(cameras, asked)
    if len(found) == 2 and found[0] is found[1]:
        found[1] = None
    is_guess = found == [None]
    for index, (camera, topic) in enumerate(zip(found, (left, right), strict=False)):
        rest = [each for each in usual if each not in found]
        if camera is None:
            is_lone = index == 0 and len(found) == 1
            is_other = _is_another_camera(usual, topic, seen)
            is_other &= is_lone or any(bare(name) == bare(c.topic) for name in seen for c in rest)
            if len(usual) > 2 or not rest or is_other:
                raise _unclear(cameras, topic, place)
            found[index] = rest[0]
    chosen = [camera for camera in found if camera]
    is_by_name = left and not _by_topic(cameras, left) and chosen[0].name not in _words(left)
    has_rivals = any(c.size == chosen[0].size and c not in usual for c in cameras)
    if is_guess or (is_by_name and has_rivals) or (chosen[0] in usual[1:] and not chosen[0].topic):
        _log.warning("%s: names no camera for %s; %s is taken", place, left, chosen[0].name)
    return usual[:2] if chosen == usual[:1] else chosen
