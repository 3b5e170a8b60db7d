"""Finds the files of a bag, whole, split or cut short, and reads them through `rosbags`."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError, VilError

if TYPE_CHECKING:
    from rosbags.highlevel import AnyReader

_PART_NAME = re.compile(
    r"(?P<name>.*?)_?(\d{4}(-\d\d){5})?_(?P<number>0|[1-9]\d*)(?P<suffix>\.\w+)"
)
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# What begins a file of each kind, and what mends one that was cut short.
_KINDS = {
    ".bag": (b"#ROSBAG", "rosbag reindex"),
    ".mcap": (b"\x89MCAP", "mcap recover"),
    ".db3": (b"SQLite format", "sqlite3 FILE .recover"),
}


def _parts_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.suffix in _KINDS)


def _are_one_recording(parts: list[Path]) -> bool:
    """Recorders number a split bag's parts in turn, with no padding; ROS 1 also dates each."""
    found = [match for part in parts if (match := _PART_NAME.fullmatch(part.name))]
    numbers = sorted(int(match["number"]) for match in found)
    return (
        len(found) == len(parts)
        and len({(match["name"], match["suffix"]) for match in found}) == 1
        and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    )


def bag_files(path: Path) -> list[Path]:
    """What `rosbags` should open; empty if this is no bag."""
    folder = path.parent if path.name == "metadata.yaml" else path
    files = sorted(folder.glob("[!.]*")) if folder.is_dir() else [path]
    for active in (file for file in files if file.name.endswith(".bag.active")):
        raise InputError(
            f"{active}: is still being written, or was cut short; run `rosbag reindex`"
        )
    metadata = folder / "metadata.yaml"
    if metadata.is_file() and metadata.stat().st_size:
        return [folder]
    # A recorder that was killed leaves no metadata, and ROS 1 never writes any.
    for packed in (file for file in files if file.name.endswith((".db3.zstd", ".mcap.zstd"))):
        raise InputError(
            f"{packed}: is compressed; give its folder with metadata.yaml, or run `zstd -d`"
        )
    if not folder.is_dir():
        return [path] if path.suffix in _KINDS else []
    parts = _parts_in(folder)
    if len(parts) > 1 and not _are_one_recording(parts):
        raise InputError(
            f"{path}: holds several bags; give one of {', '.join(p.name for p in parts)}"
        )
    return parts


def _remedy(files: list[Path]) -> str:
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    for part in _parts_in(files[0]) if files[0].is_dir() else files:
        try:
            with AnyReader([part], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
                for _ in reader.messages():
                    pass
        except Exception:
            magic, command = _KINDS[part.suffix]
            with part.open("rb") as file:
                if magic.startswith(file.read(len(magic))):
                    return f"; {part.name} is cut short or damaged: try `{command}`"
    return ""


@contextmanager
def reading(path: Path, files: list[Path]) -> Iterator["AnyReader"]:
    from rosbags.highlevel import AnyReader  # slow to import
    from rosbags.typesys import Stores, get_typestore

    try:
        with AnyReader(files, default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            yield reader
    except VilError:
        raise
    except Exception as error:  # each storage back end and decompressor has errors of its own
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise InputError(f"{path}: not a readable bag: {cause}{_remedy(files)}") from None


def messages(reader: "AnyReader", topics: Collection[str]) -> Iterator[tuple[str, Any]]:
    links = [link for link in reader.connections if link.topic in topics]
    for link, _, raw in reader.messages(links) if links else ():
        if raw[:4] == _ZSTD_MAGIC and reader.is2:
            raise InputError(
                f"{link.topic}: its messages are compressed with zstd; give the bag's folder with "
                f"its metadata.yaml"
            )
        yield link.topic, reader.deserialize(raw, link.msgtype)


def topic_types(path: Path) -> dict[str, str]:
    """The type of each of a bag's topics that has messages."""
    with reading(path, bag_files(path)) as reader:
        return {name: info.msgtype or "" for name, info in reader.topics.items() if info.msgcount}


def messages_in(path: Path, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
    with reading(path, bag_files(path)) as reader:
        yield from messages(reader, topics)
