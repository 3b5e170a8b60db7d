"""The vertices of a PLY file, whatever their types and whatever else it holds."""

from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ..text import Row, open_text
from .cloud import Cloud, check_count, cut_short
from .records import (
    Bytes,
    binary_body,
    binary_points,
    header_lines,
    position_fields,
    text_points,
    text_records,
    whole_number,
)

_END = "end_header"
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
    "half": "f2",
    **{f"{kind}{8 * n}": f"{kind[0]}{n}" for kind in ("int", "uint") for n in (1, 2, 4, 8)},
    **{f"float{8 * n}": f"f{n}" for n in (2, 4, 8)},
}


@dataclass(frozen=True)
class _Property:
    name: str
    kind: np.dtype
    length_kind: np.dtype | None  # of a list


@dataclass(frozen=True)
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)

    @property
    def has_lists(self) -> bool:
        return any(each.length_kind is not None for each in self.properties)


def _property(path: Path, words: list[str], byte_order: str) -> _Property:
    is_list = words[:1] == ["list"]
    types, name = words[is_list : 1 + 2 * is_list], " ".join(words[1 + 2 * is_list :])
    if not name or any(kind not in _TYPES for kind in types):
        raise InputError(f"{path}: 'property {' '.join(words)[:80]}' has no known type and name")
    kinds = [np.dtype(byte_order + _TYPES[kind]) for kind in types]
    return _Property(name, kinds[-1], kinds[0] if is_list else None)


def _elements(path: Path, header: list[list[str]], byte_order: str) -> list[_Element]:
    """Those up to the vertices."""
    elements: list[_Element] = []
    for keyword, *words in filter(None, header):
        if keyword == "element" and len(words) == 2:
            if elements and elements[-1].name == "vertex":
                break
            elements.append(_Element(words[0].lower(), whole_number(path, words[1])))
        elif keyword == "property" and elements:
            elements[-1].properties.append(_property(path, words, byte_order))
    if not elements or elements[-1].name != "vertex":
        raise InputError(f"{path}: its header gives no point count ('element vertex')")
    return elements


def _walk(
    path: Path, data: Bytes, at: int, element: _Element, wanted: list[int]
) -> tuple[Array, int]:
    """The wanted values of records that differ in length, and where the last of them ends."""
    if element.count > len(data) - at:
        raise cut_short(path, element.count)
    values = np.empty((element.count, len(wanted)))
    for record in range(element.count):
        for k, each in enumerate(element.properties):
            kind = each.kind if each.length_kind is None else each.length_kind
            if at + kind.itemsize > len(data):
                raise cut_short(path, element.count)
            value, at = np.frombuffer(data, kind, 1, at).item(), at + kind.itemsize
            if k in wanted:
                values[record, wanted.index(k)] = value
            elif each.length_kind is not None:
                if not 0 <= value <= len(data):
                    raise cut_short(path, element.count)
                at += int(value) * each.kind.itemsize
    return values, at


def _from_bytes(path: Path, elements: list[_Element], axes: list[int]) -> Array:
    (data, at), vertices = binary_body(path, _END), elements[-1]
    for element in elements[:-1]:
        size = element.count * sum(each.kind.itemsize for each in element.properties)
        at = _walk(path, data, at, element, [])[1] if element.has_lists else at + size
    if vertices.has_lists:
        return _walk(path, data, at, vertices, axes)[0]
    *starts, step = np.cumsum([0, *(each.kind.itemsize for each in vertices.properties)]).tolist()
    if at + vertices.count * step > len(data):
        raise cut_short(path, vertices.count)
    places = [(vertices.properties[k].kind, at + starts[k], step) for k in axes]
    return binary_points(path, data, vertices.count, places)


def _columns_past_lists(row: Row, vertices: _Element) -> list[int]:
    columns = [0]
    for each in vertices.properties:
        length = 0 if each.length_kind is None else whole_number(row.path, row.cell(columns[-1]))
        columns.append(columns[-1] + 1 + length)
    return columns


def _from_text(path: Path, header_length: int, elements: list[_Element], axes: list[int]) -> Array:
    vertices = elements[-1]
    skipped = min(sum(each.count for each in elements[:-1] if each.properties), 2**62)
    if not vertices.has_lists:
        return text_points(path, header_length, skipped, vertices.count, axes)
    points = []
    with open_text(path) as file:
        for number, line in islice(text_records(file, header_length, skipped), vertices.count):
            row = Row(path, number, line.split())
            columns = _columns_past_lists(row, vertices)
            points.append(row.numbers_in([columns[k] for k in axes], finite=False))
    if len(points) < vertices.count:
        raise cut_short(path, vertices.count)
    return np.array(points)


def read_ply(path: Path) -> Cloud:
    header = header_lines(path, _END)
    form = next((words[1] for words in header if words[1:] and words[0] == "format"), "")
    if form not in _BYTE_ORDERS:
        raise InputError(f"{path}: not a PLY file: its format is none of {', '.join(_BYTE_ORDERS)}")
    elements = _elements(path, header, _BYTE_ORDERS[form])
    check_count(path, elements[-1].count)
    if not elements[-1].count:
        return Cloud(np.empty((0, 3)), [])
    properties = elements[-1].properties
    axes = position_fields(path, ["" if p.length_kind is not None else p.name for p in properties])
    if form == "ascii":
        points = _from_text(path, len(header), elements, axes)
    else:
        points = _from_bytes(path, elements, axes)
    fields = ", ".join(f"{properties[k].name} ({properties[k].kind.name})" for k in axes)
    return Cloud(points, [("format", f"PLY, {form}"), ("position", fields)])
