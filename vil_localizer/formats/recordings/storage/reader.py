"""Streams a bag's messages in the order of their arrival, and decodes only the wanted ones."""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from ...._base import NS_PER_S
from ....errors import InputError
from ...stamps import stamp_of
from .containers import CONTAINERS, Channel
from .parts import bag_files, kind_of, unpacked

_log = logging.getLogger(__name__)
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_MOST_MESSAGE_BYTES = 1 << 30
_JUDGED_STAMPS = 200
_TIMELESS_TYPES = ("sensor_msgs/msg/CameraInfo", "nav_msgs/msg/Path")


class Topic(NamedTuple):
    message_type: str  # empty if it cannot be decoded
    message_count: int


@cache
def _decoder(encoding: str, message_type: str, definition: str) -> Callable[[bytes], Any]:
    """The types that are read here are the same in every release of ROS 2."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # slow to import

    store = get_typestore(Stores.ROS2_HUMBLE if encoding == "cdr" else Stores.EMPTY)
    if encoding == "cdr":
        return lambda data: store.deserialize_cdr(data, message_type)
    store.register(get_types_from_msg(definition, message_type))
    return lambda data: store.deserialize_ros1(data, message_type)


def _decoded(channel: Channel, data: bytes) -> Any:
    if channel.encoding == "cdr" and data[:4] == _ZSTD_MAGIC:
        import zstandard

        data = zstandard.ZstdDecompressor().stream_reader(data).read(_MOST_MESSAGE_BYTES)
    return _decoder(channel.encoding, channel.message_type, channel.definition)(data)


class BagReader:
    def __init__(self, path: Path, files: list[Path]) -> None:
        self._path, self._counts = path, {}
        self._unstamped: dict[str, bool] = {}
        for file in files:
            with self._naming_faults(file):
                self._counts[file] = +CONTAINERS[kind_of(file)].counts(unpacked(file))
        counts: Counter[tuple[str, str]] = Counter()
        for channel, count in (item for each in self._counts.values() for item in each.items()):
            is_known = channel.encoding in ("cdr", "ros1")
            counts[channel.topic, channel.message_type if is_known else ""] += count
        # Of a topic with several types, the commonest is read.
        by_count = reversed(counts.most_common())
        self.topics = dict(sorted({name: Topic(kind, n) for (name, kind), n in by_count}.items()))

    @contextmanager
    def _naming_faults(self, file: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each container and decompressor has errors of its own
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise InputError(f"{self._path}: not a readable bag: {cause}{_remedy(file)}") from None

    def _in_file(self, file: Path, topics: Collection[str]) -> Iterator[tuple[int, str, Any]]:
        channels = {
            each
            for each in self._counts[file]
            if each.topic in topics and each.message_type == self.topics[each.topic].message_type
        }
        if not channels:
            return
        with self._naming_faults(file):
            for at_ns, channel, data in CONTAINERS[kind_of(file)].messages(
                unpacked(file), channels
            ):
                yield at_ns, channel.topic, _decoded(channel, data)

    def received(self, topics: Collection[str]) -> Iterator[tuple[int, str, Any]]:
        """Time of arrival, topic and message, with the stamps as they were recorded."""
        return heapq.merge(*(self._in_file(f, topics) for f in self._counts), key=itemgetter(0))

    def is_unstamped(self, topic: str) -> bool:
        """Whether its driver leaves the stamps at zero. A simulation may well start there."""
        if topic not in self._unstamped:
            firsts = islice(self.received([topic]), _JUDGED_STAMPS)
            is_timed = self.topics[topic].message_type not in _TIMELESS_TYPES
            self._unstamped[topic] = is_timed and not any(stamp_of(m) for _, _, m in firsts)
            if self._unstamped[topic]:
                _log.warning(
                    "%s, %s: its header stamps are zero, so the times of arrival are used; their "
                    "jitter costs accuracy",
                    *(self._path, topic),
                )
        return self._unstamped[topic]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        for received_ns, topic, message in self.received(topics):
            if hasattr(message, "header") and not stamp_of(message) and self.is_unstamped(topic):
                stamp = message.header.stamp
                stamp.sec, stamp.nanosec = divmod(received_ns, NS_PER_S)
            yield topic, message


def _remedy(file: Path) -> str:
    container = CONTAINERS[kind_of(file)]
    try:
        with file.open("rb") as stream:
            head = stream.read(len(container.magic))
    except OSError:
        return ""
    command = "zstd -t" if file.suffix == ".zstd" else container.mended_by
    is_of_its_kind = container.magic.startswith(head) or file.suffix == ".zstd"
    return f"; {file.name} is cut short or damaged: try `{command}`" if is_of_its_kind else ""


def topic_types(path: Path) -> dict[str, str]:
    """The type of each of a bag's topics that has messages."""
    topics = BagReader(path, bag_files(path)).topics
    return {name: topic.message_type for name, topic in topics.items()}


def messages_in(path: Path, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
    return BagReader(path, bag_files(path)).messages(topics)
