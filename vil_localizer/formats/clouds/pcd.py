"""PCL's PCD files: as text, as records, or compressed field by field."""

import struct
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ..text import open_text
from .cloud import Cloud, check_count, cut_short
from .lzf import decompress
from .records import (
    binary_body,
    binary_points,
    header_lines,
    position_fields,
    text_points,
    text_records,
    whole_number,
)

_END = "data"
_PADDING = "_"
_TYPES = {"f4", "f8", *(f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8))}
_SIZES = struct.Struct("<II")


@dataclass(frozen=True)
class _Field:
    name: str
    kind: str
    size: int
    count: int


def _fields(path: Path, entries: dict[str, list[str]]) -> list[_Field]:
    names = entries.get("fields") or entries.get("columns") or []
    defaults = {"type": "F", "size": "4", "count": "1"}
    kinds, sizes, counts = (entries.get(key, [each] * len(names)) for key, each in defaults.items())
    if not len(names) == len(kinds) == len(sizes) == len(counts):
        raise InputError(f"{path}: its FIELDS, SIZE, TYPE and COUNT differ in length")
    return [
        _Field(name, kind.lower(), whole_number(path, size), whole_number(path, count))
        for name, kind, size, count in zip(names, kinds, sizes, counts, strict=True)
    ]


def _point_count(path: Path, entries: dict[str, list[str]]) -> int:
    points, width, height = (
        whole_number(path, entries[key][0]) if entries.get(key) else None
        for key in ("points", "width", "height")
    )
    if points is None and width is None:
        raise InputError(f"{path}: not a PCD file: its header gives no point count")
    return (width or 0) * (height or 1) if points is None else points


def _starts(fields: list[_Field], in_bytes: bool, with_padding: bool) -> list[int]:
    """Where each field starts in a record, and where the record ends."""
    lengths = (
        each.count * (each.size if in_bytes else 1) * (with_padding or each.name != _PADDING)
        for each in fields
    )
    return [0, *accumulate(lengths)]


def _kind(path: Path, field: _Field) -> np.dtype:
    if f"{field.kind}{field.size}" not in _TYPES:
        raise InputError(f"{path}: the field {field.name} has no known TYPE and SIZE")
    return np.dtype(f"<{field.kind}{field.size}")


def _from_text(
    path: Path, skipped: int, count: int, fields: list[_Field], axes: list[int]
) -> Array:
    with open_text(path) as file:
        width = len(next(text_records(file, skipped, 0), (0, ""))[1].split())
    padded, bare = (_starts(fields, False, with_padding) for with_padding in (True, False))
    starts = bare if width == bare[-1] else padded  # PCL leaves the padding out of its text
    return text_points(path, skipped, 0, count, [starts[k] for k in axes])


def _from_records(path: Path, count: int, fields: list[_Field], axes: list[int]) -> Array:
    (data, at), starts = binary_body(path, _END), _starts(fields, True, True)
    if at + count * starts[-1] > len(data):
        raise cut_short(path, count)
    places = [(_kind(path, fields[k]), at + starts[k], starts[-1]) for k in axes]
    return binary_points(path, data, count, places)


def _from_compressed(path: Path, count: int, fields: list[_Field], axes: list[int]) -> Array:
    """All values of one field stand together. PCL leaves out the padding; other writers do not."""
    data, at = binary_body(path, _END)
    packed_size, size = _SIZES.unpack(data[at : at + _SIZES.size].ljust(_SIZES.size, b"\0"))
    layouts = (_starts(fields, True, with_padding) for with_padding in (False, True))
    starts = next((each for each in layouts if each[-1] * count == size), None)
    at += _SIZES.size
    if starts is None or (values := decompress(data[at : at + packed_size], size)) is None:
        raise cut_short(path, count)
    places = [(_kind(path, fields[k]), starts[k] * count, starts[k + 1] - starts[k]) for k in axes]
    return binary_points(path, values, count, places)


def read_pcd(path: Path) -> Cloud:
    """As in PCL, the VIEWPOINT says where the sensor stood, and does not move the points."""
    header = header_lines(path, _END)
    entries = {words[0].lower(): words[1:] for words in header if words}
    count, fields = _point_count(path, entries), _fields(path, entries)
    check_count(path, count)
    if not count:
        return Cloud(np.empty((0, 3)), [])
    axes = position_fields(path, [each.name if each.count else "" for each in fields])
    form = "".join(entries[_END][:1]).lower()
    if form == "ascii":
        points = _from_text(path, len(header), count, fields, axes)
    elif form in ("binary", "binary_compressed"):
        points = (_from_records if form == "binary" else _from_compressed)(
            path, count, fields, axes
        )
    else:
        raise InputError(f"{path}: its DATA is none of ascii, binary and binary_compressed")
    names = ", ".join(fields[k].name for k in axes)
    all_names = " ".join(each.name for each in fields)
    return Cloud(points, [("format", f"PCD, {form}"), ("position", f"{names}, of {all_names}")])
