"""Text files as editors and spreadsheets really save them. Every text reader starts here."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import yaml

from .._types import NS_PER_S
from ..errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_GROUPED_DIGITS = re.compile(r"""["']?\d{1,3}([.,' \u202f])\d{3}(\1\d{3})+""")
_PLAIN_ROW = re.compile(r"[-+.\d][-+.,\deE]*")
_SPREADSHEET_ERROR = re.compile(r'"?#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)')
_MAX_HEADER_ROWS = 5
_MAX_YAML_BYTES = 1 << 20
_MAX_YAML_DEPTH = 20
# A whole stamp at least this large is in nanoseconds: in seconds it would be past the year 2286.
_SMALLEST_NS_STAMP = 10**10
_DECLARED_UNIT = re.compile(r"[\[(_ ](ns|us|ms|s|sec|seconds)\b")
_STAMP_NAME = re.compile(r"#? ?(time ?stamp|time|stamp)\b", re.IGNORECASE)
_NS_PER_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6}


def open_text(path: Path) -> TextIO:
    try:
        with path.open("rb") as file:
            head = file.read(4)
        encoding = "utf-8-sig"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif len(head) == 4 and head.count(0) == 2:
            encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
        # Bytes of a legacy code page can only be in comments and titles, which are skipped.
        return path.open(encoding=encoding, errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@dataclass(frozen=True)
class Row:
    """The cells of one data line, and what an error needs to point at it."""

    path: Path
    line_number: int
    cells: list[str]
    header: list[str]  # the last comment or title above the data, as cells

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_number}: {cause}")

    def numbers(self, start: int, stop: int, finite: bool = True) -> list[float]:
        if len(self.cells) < stop:
            raise self.error(f"expected {stop} columns, found {len(self.cells)}")
        with suppress(ValueError):  # the usual row needs none of the care below
            values = list(map(float, self.cells[start:stop]))
            if not finite or math.isfinite(sum(values)):
                return values
        values = []
        for cell in self.cells[start:stop]:
            try:
                values.append(float(_plain_number(cell)))
            except ValueError:
                raise self.error(f"{cell[:40]!r} is not a number") from None
            if finite and not math.isfinite(values[-1]):
                raise self.error(f"{cell!r} is not a finite number")
        return values

    def ns_per_stamp_unit(self) -> int:
        """The first column's unit: as its size demands, else as declared, else seconds."""
        declared = _DECLARED_UNIT.search(self.header[0].lower()) if self.header else None
        unit = declared.group(1) if declared else "s"
        text = _plain_number(self.cells[0])
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{self.cells[0][:40]!r} is not a time stamp")
        if abs(Decimal(text)) >= _SMALLEST_NS_STAMP:
            return _NS_PER_UNIT.get(unit, 1)
        return _NS_PER_UNIT.get(unit, NS_PER_S) if "." not in text else NS_PER_S

    def stamp_ns(self, ns_per_unit: int) -> int:
        text = _plain_number(self.cells[0])
        # A float would round today's date to a few hundred nanoseconds.
        stamp = round(Decimal(text) * ns_per_unit) if _NUMBER.fullmatch(text) else None
        if stamp is None or abs(stamp) >= 2**63:
            raise self.error(f"{self.cells[0][:40]!r} is not a time stamp")
        return stamp


def _plain_number(cell: str) -> str:
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").lstrip("'")


def _split(line: str) -> list[str]:
    if _PLAIN_ROW.fullmatch(line):
        return line.rstrip(",").split(",")
    separator = next((mark for mark in ";\t|" if mark in line), ",")
    # With decimal commas and spaces between the numbers, no comma has a space beside it.
    if separator == "," and ("," not in line or (re.match(r"[-+\d,eE]+ +[-+\d]", line)
                             and ", " not in line)):  # fmt: skip
        cells = line.split()
    elif separator == "\t":
        cells = line.split() if _NUMBER.match(line) and "," not in line else line.split("\t")
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], header: list[str]) -> bool:
    """A row whose first cell alone is spoilt is data too, so that it is reported, not skipped."""
    if _NUMBER.fullmatch(_plain_number(cells[0])):
        return True
    is_wide = len(cells) >= 4 or len(cells) == len(header) > 1
    return is_wide and all(_NUMBER.match(_plain_number(cell)) for cell in cells[1:])


def _check_stamp_is_first(row: Row) -> None:
    named = [k for k, name in enumerate(row.header) if _STAMP_NAME.match(name)]
    if named and named[0] > 0 and len(row.header) == len(row.cells):
        raise row.error(f"the time is in column {named[0] + 1}; it must come first")


def read_rows(path: Path) -> Iterator[Row]:
    """Stream the data rows of a table whose first column is a number."""
    header: list[str] = []
    titles, in_data = 0, False
    with open_text(path) as file:
        for line_number, raw_line in enumerate(file, 1):
            line = raw_line.strip("\ufeff\x1a \t\r\n\N{NO-BREAK SPACE}")
            is_comment = line.lstrip('"').startswith(
                ("#", "%", "//")
            ) and not _SPREADSHEET_ERROR.match(line)
            try:
                cells = _split(line.lstrip("#%/ ") if is_comment else line.split(" #")[0])
            except csv.Error:
                raise InputError(f"{path}, line {line_number}: not a text table") from None
            if not cells or cells == header or (is_comment and in_data):
                continue
            if not is_comment and (in_data or _is_data(cells, header)):
                in_data = True
                yield Row(path, line_number, cells, header)
                continue
            if not is_comment and _GROUPED_DIGITS.match(line):
                raise InputError(f"{path}, line {line_number}: remove the thousands separators")
            header, titles = cells, titles + (not is_comment)
            if titles > _MAX_HEADER_ROWS:
                raise InputError(f"{path}: not a table of numbers (line {line_number} has none)")


def read_stamped_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Stream (stamp in nanoseconds, row) from a table whose first column is the time."""
    ns_per_unit = 0
    for row in read_rows(path):
        if not ns_per_unit:
            _check_stamp_is_first(row)
            ns_per_unit = row.ns_per_stamp_unit()
        yield row.stamp_ns(ns_per_unit), row
    if not ns_per_unit:
        raise InputError(f"{path}: has no data rows")


class _YamlLoader(yaml.SafeLoader):
    """Also reads OpenCV's `!!opencv-matrix`, as a plain mapping."""


_YamlLoader.add_constructor(
    "tag:yaml.org,2002:opencv-matrix",
    lambda loader, node: loader.construct_mapping(node, deep=True),  # type: ignore[arg-type]
)


def _check_depth(text: str, path: Path) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=_YamlLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_YAML_DEPTH:
            raise InputError(f"{path}: YAML is nested more than {_MAX_YAML_DEPTH} deep")


def read_yaml(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        text = file.read(_MAX_YAML_BYTES + 1)
    if len(text) > _MAX_YAML_BYTES:
        raise InputError(f"{path}: too large for a YAML file (the limit is 1 MiB)")
    text = re.sub(r"^%YAML[: ].*", "", text, flags=re.MULTILINE)  # OpenCV's form is not valid YAML
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\x1a", "").expandtabs(2)
    try:
        _check_depth(text, path)
        content = yaml.load(text, Loader=_YamlLoader)
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{place}: not valid YAML: {cause}") from None
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path}: expected 'key: value' lines")
    return content or {}
