"""Finds the files of a bag, whole, split, compressed or cut short."""

import atexit
import re
import shutil
import tempfile
from functools import cache
from pathlib import Path, PureWindowsPath

from ....errors import InputError
from ...text import read_yaml
from .containers import CONTAINERS

_PART_NAME = re.compile(
    r"(?P<name>.*?)_?(\d{4}(-\d\d){5})?_(?P<number>0|[1-9]\d*)(?P<suffix>\.\w+)(\.zstd)?"
)
_PACKED = ".zstd"


def kind_of(part: Path) -> str:
    return Path(part.name.removesuffix(_PACKED)).suffix


def _are_one_recording(parts: list[Path]) -> bool:
    """Recorders number a split bag's parts in turn, with no padding; ROS 1 also dates each."""
    found = [match for part in parts if (match := _PART_NAME.fullmatch(part.name))]
    numbers = sorted(int(match["number"]) for match in found)
    return (
        len(found) == len(parts)
        and len({(match["name"], match["suffix"]) for match in found}) == 1
        and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    )


def _listed_in(metadata: Path) -> list[str]:
    """Nothing else is taken from it: a reindexed bag's lacks the storage, and may miscount."""
    try:
        names = read_yaml(metadata)["rosbag2_bagfile_information"]["relative_file_paths"]
        return list(dict.fromkeys(PureWindowsPath(name).name for name in names))
    except (InputError, KeyError, TypeError):
        return []  # a recorder that was killed leaves none, and ROS 1 never writes any


def bag_files(path: Path) -> list[Path]:
    """Empty if this is no bag."""
    folder = path.parent if path.name == "metadata.yaml" else path
    files = sorted(folder.glob("[!.]*")) if folder.is_dir() else [path]
    for active in (file for file in files if file.name.endswith(".bag.active")):
        raise InputError(
            f"{active}: is still being written, or was cut short; run `rosbag reindex`"
        )
    # Of a part that is there both compressed and not, the plain one is kept.
    found = {
        file.name.removesuffix(_PACKED): file
        for file in reversed(files)
        if kind_of(file) in CONTAINERS and file.is_file()
    }
    listed = [name.removesuffix(_PACKED) for name in _listed_in(folder / "metadata.yaml")]
    if missing := [name for name in listed if name not in found]:
        if len(missing) < len(listed) or len(found) < len(listed):  # else they were renamed
            raise InputError(f"{folder}: lacks {', '.join(missing)}, which its metadata.yaml lists")
    elif listed:
        return [found[name] for name in listed]
    parts = sorted(found.values())
    if len(parts) > 1 and not _are_one_recording(parts):
        raise InputError(
            f"{path}: holds several bags; give one of {', '.join(p.name for p in parts)}"
        )
    return parts


@cache
def _unpacked_copy(part: Path, _modified_ns: int) -> Path:
    import zstandard

    folder = Path(tempfile.mkdtemp(prefix="vil_bag_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with part.open("rb") as source, (folder / part.stem).open("wb") as copy:
        zstandard.ZstdDecompressor().copy_stream(source, copy)
    return folder / part.stem


def unpacked(part: Path) -> Path:
    """A part that its recorder compressed whole is unpacked once, for as long as the process."""
    return _unpacked_copy(part, part.stat().st_mtime_ns) if part.suffix == _PACKED else part
