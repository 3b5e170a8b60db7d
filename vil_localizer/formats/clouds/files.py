"""Point clouds as PLY, PCD, LAS, LAZ or a table of x y z."""

import logging
import re
from array import array
from pathlib import Path

import numpy as np

from ..._optional import require
from ..._types import Array
from ...errors import InputError
from ..text import read_rows

_log = logging.getLogger(__name__)
MAX_CLOUD_POINTS = 100_000_000
_HEADER_BYTES = 8192
_PLY_BYTES = {
    **dict.fromkeys([b"char", b"uchar", b"int8", b"uint8", b"list"], 1),
    **dict.fromkeys([b"short", b"ushort", b"int16", b"uint16"], 2),
    **dict.fromkeys([b"double", b"float64"], 8),
}
_LAS_CHUNK = 1_000_000


def _check_count(path: Path, count: int) -> None:
    if count > MAX_CLOUD_POINTS:
        raise InputError(
            f"{path}: has {count:,} points, over the limit of {MAX_CLOUD_POINTS:,}; thin or crop it"
        )


def _read_las(path: Path) -> Array:
    laspy = require("laspy", "clouds")
    try:
        with laspy.open(path) as reader:
            count = reader.header.point_count
            _check_count(path, count)
            parts = [np.column_stack([c.x, c.y, c.z]) for c in reader.chunk_iterator(_LAS_CHUNK)]
    except InputError:
        raise
    except Exception as error:  # the LAZ back ends have errors of their own
        raise InputError(f"{path}: not a readable LAS file: {error}") from None
    if sum(map(len, parts)) != count:
        raise InputError(f"{path}: is cut short; it should have {count:,} points")
    return np.concatenate([np.empty((0, 3)), *parts])


def _read_with_open3d(path: Path, header: bytes) -> Array:
    declared = re.search(rb"^(?:element vertex|POINTS)\s+(\d+)", header, re.MULTILINE)
    if declared is None:
        raise InputError(
            f"{path}: not a {path.suffix[1:].upper()} file: its header gives no point count"
        )
    count = int(declared[1])
    _check_count(path, count)
    if count == 0:
        return np.empty((0, 3))
    open3d = require("open3d", "clouds")
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    # The tensor reader keeps double precision, which UTM coordinates need.
    cloud = open3d.t.io.read_point_cloud(str(path), format=path.suffix[1:].lower())
    if (
        cloud.is_empty()
        or len(cloud.point.positions) != count
        or _is_cut_short(path, header, count)
    ):
        raise InputError(f"{path}: is damaged or cut short; it should have {count:,} points")
    return cloud.point.positions.numpy().astype(np.float64)


def _is_cut_short(path: Path, header: bytes, count: int) -> bool:
    """Open3D fills the missing rows of a PLY, or of a text PCD, with whatever is in memory."""
    end = re.search(rb"^(?:DATA\s+ascii|end_header)\s*?\n", header, re.MULTILINE)
    if end is None:
        return False
    if b"format binary" in header[: end.start()]:
        vertex = header[: end.start()].split(b"element vertex")[1].split(b"\nelement")[0]
        record = sum(
            _PLY_BYTES.get(kind, 4)
            for kind in re.findall(rb"^property (\w+)", vertex, re.MULTILINE)
        )
        return path.stat().st_size < end.end() + count * record
    with path.open("rb") as file:
        file.seek(end.end())
        return sum(1 for line in file if line.strip()) < count


def _read_table(path: Path) -> Array:
    values = array("d")
    for index, row in enumerate(read_rows(path)):
        if index or len(row.cells) > 1:  # a PTS file starts with its point count
            values.extend(row.numbers(0, 3, finite=False))
        _check_count(path, index)
    return np.frombuffer(values).reshape(-1, 3)


def read_cloud(path: str | Path) -> Array:
    """(n, 3) positions. Points that are not finite, which scanners write for no return, go."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    suffix = path.suffix.lower()
    if not header:
        points = np.empty((0, 3))
    elif suffix in (".las", ".laz"):
        points = _read_las(path)
    elif suffix in (".ply", ".pcd"):
        points = _read_with_open3d(path, header)
    elif suffix in (".xyz", ".txt", ".csv", ".tsv", ".pts", ".asc"):
        points = _read_table(path)
    else:
        raise InputError(f"{path}: not a PLY, PCD, LAS, LAZ or XYZ file")
    finite = np.isfinite(points).all(axis=1)
    if not finite.any():
        raise InputError(f"{path}: the cloud has no points")
    return points if finite.all() else points[finite]
