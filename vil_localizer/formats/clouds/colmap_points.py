"""The points of a COLMAP model, without its cameras and images."""

import logging
import mmap
import struct
from array import array
from pathlib import Path

import numpy as np

from ..tables import Table
from .cloud import Cloud, check_count, cut_short

_log = logging.getLogger(__name__)
_COUNT = struct.Struct("<Q")
_POINT = struct.Struct("<8x3d11xQ")  # its number, place, colour, error and the track's length
_OBSERVATION_BYTES = 8


def is_colmap_table(table: Table) -> bool:
    is_headed = any(cells[0] == "POINT3D_ID" for cells in table.first.headings if cells)
    return is_headed or (table.path.name.lower() == "points3d.txt" and table.width >= 8)


def _cloud(path: Path, values: array, form: str) -> Cloud:
    _log.warning("%s: taken as z-up and in metres, which a COLMAP model is only once aligned", path)
    return Cloud(np.frombuffer(values).reshape(-1, 3), [("format", f"COLMAP's points, {form}")])


def read_colmap_table(table: Table) -> Cloud:
    values = array("d")
    for count, row in enumerate(table, 1):
        check_count(table.path, count)
        values.extend(row.numbers(1, 4, finite=False))
    return _cloud(table.path, values, "text")


def read_colmap_binary(path: Path) -> Cloud:
    values, at = array("d"), _COUNT.size
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        (count,) = _COUNT.unpack(data[:at].ljust(at, b"\0"))
        check_count(path, count)
        for _ in range(count):
            if at + _POINT.size > len(data):
                raise cut_short(path, count)
            *place, track_length = _POINT.unpack_from(data, at)
            values.extend(place)
            at += _POINT.size + track_length * _OBSERVATION_BYTES
        if at != len(data):
            raise cut_short(path, count)
    return _cloud(path, values, "binary")
