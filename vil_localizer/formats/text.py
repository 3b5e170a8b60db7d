"""Text files as editors and spreadsheets really save them. Every text reader starts here."""

import codecs
import csv
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import yaml

from ..errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?")
_GROUPED_DIGITS = re.compile(r"""["']?\d{1,3}([.,' \u202f])\d{3}(\1\d{3})+""")
_SPACED_NUMBERS = re.compile(r"\d +[-+.]?\d")
_PLAIN_LINE = re.compile(r"[-+.\d][-+.,\w]*(?<!,)\n", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r'"?#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)')
_NAME_AND_UNIT = re.compile(r'"[^"]*"|\S+(?: +[\[(][^\])]{0,20}[\])])?')
_LABEL = re.compile(r"^\w+:(\s+|$)")  # as in "# columns: x y z"
_IMAGE_NAME = re.compile(r"\.[a-zA-Z]{3,4}$")
_MAX_HEADER_ROWS = 5
_KEPT_HEADINGS = 20
_MAX_LINE = 1 << 20
_MAX_YAML_BYTES = 1 << 20
_MAX_YAML_DEPTH = 20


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


class Row(NamedTuple):
    """The cells of one data line, and what an error needs to point at it."""

    path: Path
    line_number: int
    cells: list[str]
    headings: Sequence[list[str]] = ()  # the comments and titles above the data, as cells

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_number}: {cause}")

    def cell(self, column: int) -> str:
        if len(self.cells) <= column:
            raise self.error(f"expected {column + 1} columns, found {len(self.cells)}")
        return self.cells[column]

    def numbers(self, start: int, stop: int, finite: bool = True) -> list[float]:
        return self.numbers_in(range(start, stop), finite)

    def numbers_in(self, columns: Sequence[int], finite: bool = True) -> list[float]:
        try:  # the usual row needs none of the care below
            values = [float(self.cells[column]) for column in columns]
            if not finite or math.isfinite(sum(values)):
                return values
        except (ValueError, IndexError):
            self.cell(max(columns))
        values = []
        for cell in (self.cells[column] for column in columns):
            try:
                values.append(float(_plain_number(cell)))
            except ValueError:
                raise self.error(f"{cell[:40]!r} is not a number") from None
            if finite and not math.isfinite(values[-1]):
                raise self.error(f"{cell!r} is not a finite number")
        return values

    def exact(self, column: int) -> Decimal | None:
        """The number in that column with all its digits, if there is one."""
        text = _plain_number(self.cells[column]) if column < len(self.cells) else ""
        return Decimal(text) if _NUMBER.fullmatch(text) else None


def _plain_number(cell: str) -> str:
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").lstrip("'")


def _separator(line: str) -> str:
    separator = next((mark for mark in ";\t|," if mark in line), " ")
    # With decimal commas and spaces between the numbers, no comma has a space beside it.
    if separator == "," and re.match(r"[-+\d,eE]+ +[-+\d]", line) and ", " not in line:
        return " "
    return separator


def _split(line: str, is_tabbed: bool = False) -> list[str]:
    """Tabs may only line up the columns, unless the line `is_tabbed`: then each ends a cell."""
    separator = "\t" if is_tabbed else _separator(line)
    if separator == " ":
        cells = line.split() if _NUMBER.match(line) else _NAME_AND_UNIT.findall(line)
    elif separator == "\t":
        is_padded = not is_tabbed and _NUMBER.match(line) and "," not in line
        cells = line.split() if is_padded else line.split("\t")
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], names: list[str]) -> bool:
    """A row whose first cell alone is spoilt is data too, so that it is reported, not skipped."""
    numbered = [str(k) for k in range(len(cells))]
    if len(cells) >= 4 and cells in (numbered, ["", *numbered[:-1]]):
        return False  # the names that pandas gives to columns that have none
    is_number = [bool(_NUMBER.fullmatch(_plain_number(cell))) for cell in cells]
    if is_number[0] or cells[0].lower().lstrip("-") == "nan":
        return True
    if len(cells) > 1 and all(is_number[1:]) and _IMAGE_NAME.search(cells[0]):
        return True
    if len(cells) == len(names) > 1 and 2 * sum(is_number) > len(cells):
        return True
    is_wide = len(cells) >= 4 or len(cells) == len(names) > 1
    return is_wide and all(_NUMBER.match(_plain_number(cell)) for cell in cells[1:])


def _aligned(raw_line: str, names: list[str], first_row: list[str]) -> list[str]:
    """A heading's cells, one for each column of the data where that can be told."""
    names = [_LABEL.sub("", names[0]), *names[1:]]
    names = names[1:] if raw_line.lstrip('"')[0] not in ",;|" and not names[0] else names
    is_counted = first_row[0] in ("0", "1") and raw_line[0] in ' \t"'
    if len(names) == len(first_row) - 1 and is_counted:
        return ["", *names]  # pandas and R leave their row numbers unnamed
    if _separator(raw_line.strip()) == " " or len(names) < 2:
        return names
    if "\t\t" in raw_line and sum(map(bool, names)) == len(first_row):
        return [name for name in names if name]
    return (names + [""] * len(first_row))[: len(first_row)]


def read_rows(path: Path) -> Iterator[Row]:
    """Stream the data rows of a table of numbers."""
    above: deque[tuple[str, list[str]]] = deque(maxlen=_KEPT_HEADINGS)
    headings: list[list[str]] | None = None
    names: list[str] = []
    titles, tab_counts = 0, set()
    with open_text(path) as file:
        for line_number, raw_line in enumerate(iter(partial(file.readline, _MAX_LINE), ""), 1):
            if len(raw_line) == _MAX_LINE:
                raise InputError(f"{path}, line {line_number}: not a text table")
            if headings is not None and _PLAIN_LINE.fullmatch(raw_line):  # as nearly all are
                if (cells := raw_line[:-1].split(",")) != names:
                    yield Row(path, line_number, cells, headings)
                continue
            line = raw_line.strip("\ufeff\x1a \t\r\n\N{NO-BREAK SPACE}")
            is_comment = line.lstrip('"').startswith(
                ("#", "%", "//")
            ) and not _SPREADSHEET_ERROR.match(line)
            is_tabbed = not is_comment and raw_line.count("\t") in tab_counts
            is_tabbed = is_tabbed and not _SPACED_NUMBERS.search(line)
            if is_tabbed and raw_line[0] == "\t":  # its first cell is empty
                line = raw_line
            try:
                text = line.lstrip("#%/ ") if is_comment else line.split(" #")[0]
                cells = _split(text, is_tabbed)
            except csv.Error:
                raise InputError(f"{path}, line {line_number}: not a text table") from None
            if not cells or cells == names or (is_comment and headings is not None):
                continue
            if headings is None and not is_comment and _is_data(cells, names):
                headings = [_aligned(*heading, cells) for heading in above]
            if headings is not None:
                yield Row(path, line_number, cells, headings)
                continue
            if not is_comment and _GROUPED_DIGITS.match(line):
                raise InputError(f"{path}, line {line_number}: remove the thousands separators")
            above.append((raw_line, cells))
            if len(cells) > 1 and all(cells) and raw_line.count("\t") == len(cells) - 1:
                tab_counts.add(len(cells) - 1)
            names, titles = cells, titles + (not is_comment)
            if titles > _MAX_HEADER_ROWS:
                raise InputError(f"{path}: not a table of numbers (line {line_number} has none)")


class _YamlLoader(yaml.SafeLoader):
    """Also reads OpenCV's `!!opencv-matrix` and its like, as plain mappings."""


_YamlLoader.add_multi_constructor(
    "tag:yaml.org,2002:opencv-",
    lambda loader, _, node: loader.construct_mapping(node, deep=True),
)


def _check_depth(text: str, path: Path) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=_YamlLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_YAML_DEPTH:
            raise InputError(f"{path}: YAML is nested more than {_MAX_YAML_DEPTH} deep")


def read_small_text(path: Path) -> str:
    """All of a file of settings or of a calibration."""
    with open_text(path) as file:
        text = file.read(_MAX_YAML_BYTES + 1)
    if len(text) > _MAX_YAML_BYTES:
        raise InputError(f"{path}: too large for settings or a calibration (the limit is 1 MiB)")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\x1a", "").expandtabs(2)


def read_yaml(path: Path) -> dict[str, Any]:
    # OpenCV's files are not valid YAML: in their first line, and where no space follows a key.
    text = re.sub(r"^%YAML[: ].*", "", read_small_text(path), flags=re.MULTILINE)
    text = re.sub(r"^( *[A-Za-z_][\w.]*):(?=[-+.\d\[\"!])", r"\1: ", text, flags=re.MULTILINE)
    if echoed := re.match(r"\s*header:.*?\n(?=---)", text, re.DOTALL):  # as `topic echo` prints
        text = echoed[0]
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
