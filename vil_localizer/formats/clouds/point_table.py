"""Clouds as tables of text: XYZ, CSV, and Leica's PTS, which has a count above each scan."""

import logging
from array import array
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..tables import NO_NAMES, POSITION, Names, Table, find_columns, listed, scales_of
from ..text import Row
from .cloud import Cloud, check_count, cut_short
from .colmap_points import is_colmap_table, read_colmap_table

_log = logging.getLogger(__name__)
_DEGREES = [["lat|latitude"], ["lon|long|lng|longitude"]]
_SMALLEST_DATE = 1e9
_NO_RETURN = {"", "NA"}  # as pandas and R write NaN


def _columns(table: Table) -> tuple[list[int], Names]:
    row = table.first
    if found := find_columns(row, POSITION):
        return found
    if find_columns(row, _DEGREES):
        raise InputError(f"{table.path}: is in degrees; project it first, to UTM for example")
    if plane := find_columns(row, POSITION[:2]):
        if plane[0] != [0, 1]:
            raise row.error("its heading names x and y, but no z")
        return [0, 1, 2], NO_NAMES
    is_dated = table.width > 3 and (table.sample[:, 0] > _SMALLEST_DATE).all()
    columns = table.value_columns([0] if is_dated else [], 3)[:3]
    if columns[0] or any(len(cells) == table.width for cells in row.headings):
        _log.warning(
            "%s: no heading names x, y and z, so they are taken from %s",
            *(table.path, listed(columns, NO_NAMES)),
        )
    return columns, table.names_over(columns)


def _point(row: Row, columns: list[int]) -> list[float]:
    try:
        return row.numbers_in(columns, finite=False)
    except InputError:
        if any(row.cells[k] not in _NO_RETURN for k in columns if k < len(row.cells)):
            raise
        return [np.nan] * 3


def read_point_table(path: Path) -> Cloud:
    table = Table(path)
    if is_colmap_table(table):
        return read_colmap_table(table)
    is_counted = table.width == 1
    columns, names = ([0, 1, 2], NO_NAMES) if is_counted else _columns(table)
    values, scans, declared = array("d"), 0, 0
    for count, row in enumerate(table):
        check_count(path, count)
        if is_counted and len(row.cells) == 1:
            scans, declared = scans + 1, declared + int(row.numbers(0, 1)[0])
        else:
            values.extend(_point(row, columns))
    points = np.frombuffer(values).reshape(-1, 3)
    if len(points) < declared:
        raise cut_short(path, min(declared, 10**18))
    scales = scales_of(path, names, "length")
    unit = "metres" if set(scales) == {1.0} else f"units of {scales[0]:g} m"
    form = f"PTS, with {scans} scan(s)" if is_counted else "a table"
    with np.errstate(over="ignore"):
        points *= scales
    return Cloud(points, [("format", form), ("position", f"{listed(columns, names)}, in {unit}")])
