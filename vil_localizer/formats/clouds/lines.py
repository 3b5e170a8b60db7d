"""Lists of 3D line segments: tables of x1 y1 z1 x2 y2 z2, or Wavefront OBJ."""

import itertools
import logging
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import lengths
from ..tables import NO_NAMES, Names, Table, find_columns, scales_of
from ..text import Row, open_text
from .cloud import FARTHEST_M

_log = logging.getLogger(__name__)


def _obj_segments(path: Path) -> list[list[float]]:
    vertices: list[list[float]] = []
    segments = []
    with open_text(path) as file:
        for line_number, line in enumerate(file, 1):
            kind, *cells = line.split("#")[0].split() or [""]
            row = Row(path, line_number, cells)
            if kind == "v":
                vertices.append(row.numbers(0, 3))
            elif kind in ("l", "f") and (kind == "l" or len(cells) == 2):
                try:
                    indices = [int(cell.split("/")[0]) for cell in cells]
                    chain = [vertices[i - 1 if i > 0 else i or len(vertices)] for i in indices]
                except (ValueError, IndexError):
                    raise row.error("names a vertex that is not defined above it") from None
                segments += [a + b for a, b in itertools.pairwise(chain)]
    return segments


def named_ends(row: Row) -> tuple[list[int], Names] | None:
    for first, second in (("1", "2"), ("0", "1"), ("start|begin|from|a", "end|stop|to|b")):
        roles = [
            [f"{axis} ({end})|(p |point )?({end}) {axis}"]
            for end in (first, second)
            for axis in "xyz"
        ]
        if found := find_columns(row, roles):
            return found
    return None


def _table_segments(path: Path) -> Array:
    table = Table(path)
    columns, names = named_ends(table.first) or (table.value_columns((), 6)[:6], NO_NAMES)
    segments = []
    for row in table:
        if not names and len(row.cells) != columns[0] + 6:
            raise row.error(f"expected the 6 columns x1 y1 z1 x2 y2 z2, found {len(row.cells)}")
        segments.append(row.numbers_in(columns))
    return np.multiply(segments, scales_of(path, names, "length"))


def read_lines(path: str | Path) -> Array:
    """(n, 2, 3) ends of segments."""
    path = Path(path)
    is_obj = path.suffix.lower() == ".obj"
    values = _obj_segments(path) if is_obj else _table_segments(path)
    segments = np.array(values, np.float64).reshape(-1, 2, 3)
    if (np.abs(segments) > FARTHEST_M).any():
        raise InputError(f"{path}: has coordinates of over {FARTHEST_M:g} m")
    real = lengths(segments) > 1e-6
    if not real.any():
        raise InputError(f"{path}: has no line segments" + (" ('l' rows)" if is_obj else ""))
    if not real.all():
        _log.warning("%s: skipped %d segments of zero length", path, (~real).sum())
    return segments[real]
