"""The three kinds of file that hold a bag's messages.

None of these looks at a message's definition, so a topic that is not wanted can do no harm.
"""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol


class Channel(NamedTuple):
    topic: str
    message_type: str
    encoding: str  # "cdr" and "ros1" can be decoded
    definition: str = ""  # of a ROS 1 message


class RawMessage(NamedTuple):
    received_ns: int
    channel: Channel
    data: bytes


class Container(Protocol):
    magic: bytes
    mended_by: str

    def counts(self, path: Path) -> Counter[Channel]: ...

    def messages(self, path: Path, channels: Collection[Channel]) -> Iterator[RawMessage]: ...


class _Ros1:
    magic, mended_by = b"#ROSBAG", "rosbag reindex"

    @staticmethod
    def _channel(link: Any) -> Channel:
        return Channel(link.topic, link.msgtype, "ros1", link.msgdef.data)

    def counts(self, path: Path) -> Counter[Channel]:
        from rosbags.rosbag1 import Reader  # slow to import

        with Reader(path) as reader:
            return sum(
                (Counter({self._channel(e): e.msgcount}) for e in reader.connections), Counter()
            )

    def messages(self, path: Path, channels: Collection[Channel]) -> Iterator[RawMessage]:
        from rosbags.rosbag1 import Reader

        with Reader(path) as reader:
            known = {link.id: self._channel(link) for link in reader.connections}
            links = [link for link in reader.connections if known[link.id] in channels]
            for link, received_ns, data in reader.messages(links) if links else ():
                yield RawMessage(received_ns, known[link.id], data)


class _Mcap:
    magic, mended_by = b"\x89MCAP", "mcap recover"

    @staticmethod
    def _channel(schema: Any, channel: Any) -> Channel:
        if schema is None or channel.message_encoding != "ros1":
            return Channel(channel.topic, schema.name if schema else "", channel.message_encoding)
        name = schema.name if "/msg/" in schema.name else schema.name.replace("/", "/msg/")
        return Channel(channel.topic, name, "ros1", schema.data.decode(errors="replace"))

    def _stream(self, path: Path, topics: Collection[str] | None) -> Iterator[RawMessage]:
        from mcap.reader import NonSeekingReader, SeekingReader

        with path.open("rb") as file:
            reader: Any = SeekingReader(file, validate_crcs=True)
            summary = reader.get_summary()
            # Without an index, sorting by time would take the whole file into memory.
            if not (is_indexed := bool(summary and summary.chunk_indexes and summary.channels)):
                file.seek(0)
                reader = NonSeekingReader(file, validate_crcs=True)
            for schema, channel, message in reader.iter_messages(topics, log_time_order=is_indexed):
                yield RawMessage(message.log_time, self._channel(schema, channel), message.data)

    def counts(self, path: Path) -> Counter[Channel]:
        from mcap.reader import SeekingReader

        with path.open("rb") as file:
            summary = SeekingReader(file).get_summary()
        stated = summary.statistics.channel_message_counts if summary and summary.statistics else {}
        if not (
            summary and summary.schemas and stated and stated.keys() <= summary.channels.keys()
        ):
            return Counter(message.channel for message in self._stream(path, None))
        counts: Counter[Channel] = Counter()
        for key, count in stated.items():
            channel = summary.channels[key]
            counts[self._channel(summary.schemas.get(channel.schema_id), channel)] += count
        return counts

    def messages(self, path: Path, channels: Collection[Channel]) -> Iterator[RawMessage]:
        stream = self._stream(path, {channel.topic for channel in channels})
        return (message for message in stream if message.channel in channels)


class _Sqlite:
    magic, mended_by = b"SQLite format", "sqlite3 FILE .recover"

    @staticmethod
    def _open(path: Path) -> tuple[sqlite3.Connection, dict[int, Channel]]:
        def opened(mode: str) -> tuple[sqlite3.Connection, dict[int, Channel]]:
            # As a URI, in which a path's "#", "?" and "%" are escaped.
            uri = f"{path.resolve().as_uri()}?{mode}"
            database = sqlite3.connect(uri, uri=True, check_same_thread=False)
            try:
                rows = database.execute("SELECT id, name, type, serialization_format FROM topics")
                return database, {key: Channel(*map(str, rest)) for key, *rest in rows}
            except sqlite3.Error:
                database.close()
                raise

        if path.with_name(f"{path.name}-wal").exists():  # it has a killed recorder's last messages
            with suppress(sqlite3.Error):
                return opened("mode=ro")
        return opened("immutable=1")

    def counts(self, path: Path) -> Counter[Channel]:
        database, known = self._open(path)
        with closing(database):
            rows = database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id")
            return sum((Counter({known[key]: n}) for key, n in rows if key in known), Counter())

    def messages(self, path: Path, channels: Collection[Channel]) -> Iterator[RawMessage]:
        database, known = self._open(path)
        keys = [key for key, channel in known.items() if channel in channels]
        wanted = f"FROM messages WHERE topic_id IN ({','.join('?' * len(keys))})"
        with closing(database):
            query = f"SELECT timestamp, topic_id, data {wanted} ORDER BY timestamp, id"
            for received_ns, key, data in database.execute(query, keys):
                yield RawMessage(received_ns, known[key], data)


CONTAINERS: dict[str, Container] = {".bag": _Ros1(), ".mcap": _Mcap(), ".db3": _Sqlite()}
