"""Lists of 3D line segments: tables of x1 y1 z1 x2 y2 z2, or Wavefront OBJ."""

import itertools
import logging
from pathlib import Path

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...geometry import lengths
from ..text import Row, open_text, read_rows

_log = logging.getLogger(__name__)


def _obj_segments(path: Path) -> list[list[float]]:
    vertices: list[list[float]] = []
    segments = []
    with open_text(path) as file:
        for line_number, line in enumerate(file, 1):
            kind, *cells = line.split("#")[0].split() or [""]
            row = Row(path, line_number, cells, [])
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


def _table_segment(row: Row) -> list[float]:
    if len(row.cells) != 6:
        raise row.error(f"expected the 6 columns x1 y1 z1 x2 y2 z2, found {len(row.cells)}")
    return row.numbers(0, 6)


def read_lines(path: str | Path) -> Array:
    """(n, 2, 3) ends of segments."""
    path = Path(path)
    is_obj = path.suffix.lower() == ".obj"
    values = _obj_segments(path) if is_obj else [_table_segment(row) for row in read_rows(path)]
    segments = np.array(values, np.float64).reshape(-1, 2, 3)
    real = lengths(segments) > 1e-6
    if not real.any():
        raise InputError(f"{path}: has no line segments" + (" ('l' rows)" if is_obj else ""))
    if not real.all():
        _log.warning("%s: skipped %d segments of zero length", path, (~real).sum())
    return segments[real]
