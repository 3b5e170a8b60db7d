"""The body of a PLY or PCD file: a record for each point, as text or as bytes."""

import logging
import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from ..._base import Array
from ...errors import InputError
from ..tables import POSITION, match_columns, name_of
from ..text import Row, open_text
from .cloud import FARTHEST_M, cut_short

_log = logging.getLogger(__name__)
Bytes = bytes | mmap.mmap | Array
_MAX_HEADER_CHARACTERS = 1 << 20
_COARSEST_STEP_M = 0.01


def header_lines(path: Path, last_word: str) -> list[list[str]]:
    """The words of each line, up to the one that starts with `last_word`."""
    lines, size = [], 0
    with open_text(path) as file:
        while size < _MAX_HEADER_CHARACTERS and (line := file.readline(_MAX_HEADER_CHARACTERS)):
            lines.append(line.split())
            size += len(line)
            if lines[-1] and lines[-1][0].lower() == last_word:
                return lines
    raise InputError(f"{path}: not a whole {path.suffix[1:].upper()} file: it has no {last_word}")


def whole_number(path: Path, word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise InputError(f"{path}: {word[:40]!r} in its header is not a count")
    return int(word)


def position_fields(path: Path, fields: Sequence[str]) -> list[int]:
    if (found := match_columns([name_of(field) for field in fields], POSITION)) is None:
        raise InputError(f"{path}: has no x, y and z among its fields ({' '.join(fields)[:200]})")
    return found


def binary_body(path: Path, last_word: str) -> tuple[mmap.mmap, int]:
    """The file's bytes, and where those after its header start."""
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    last_line = rb"^[ \t]*%b\b[^\r\n]*\r?\n" % last_word.encode()
    if not (found := re.search(last_line, data[: 4 * _MAX_HEADER_CHARACTERS], re.I | re.M)):
        raise InputError(f"{path}: is damaged or cut short: nothing follows its header")
    return data, found.end()


def _warn_if_coarse(path: Path, singles: Array) -> None:
    sizes = np.abs(singles).max(axis=1, initial=0)
    if not len(sizes := sizes[sizes < FARTHEST_M]):
        return
    if (step := np.spacing(np.float32(np.median(sizes)))) > _COARSEST_STEP_M:
        _log.warning(
            "%s: so far from the origin, its float32 coordinates have steps of %.2g m; "
            "export it again in double precision, or with an offset",
            *(path, step),
        )


def binary_points(
    path: Path, data: Bytes, count: int, axes: Sequence[tuple[np.dtype, int, int]]
) -> Array:
    """Each axis has its type, the offset of its first value, and the step to the next."""
    if any(start + (count - 1) * step + kind.itemsize > len(data) for kind, start, step in axes):
        raise cut_short(path, count)
    points = np.empty((count, 3))
    with np.errstate(invalid="ignore"):  # a signalling NaN is no return either
        for k, (kind, start, step) in enumerate(axes):
            points[:, k] = np.ndarray(count, kind, data, start, (step,))
    singles = [k for k, (kind, _, _) in enumerate(axes) if (kind.kind, kind.itemsize) == ("f", 4)]
    _warn_if_coarse(path, points[:: count // 1000 + 1, singles])
    return points


def text_records(file: TextIO, header_length: int, skipped: int) -> Iterator[tuple[int, str]]:
    """The lines after the header and after `skipped` records, with their numbers."""
    lines = islice(enumerate(file, 1), header_length, None)
    return islice((each for each in lines if each[1].strip("\x00\x1a \t\r\n")), skipped, None)


def text_points(
    path: Path, header_length: int, skipped: int, count: int, columns: Sequence[int]
) -> Array:
    """In double precision, whatever type the header declares: the digits are all there."""
    points = None
    with open_text(path) as file, warnings.catch_warnings(), suppress(ValueError, OverflowError):
        warnings.simplefilter("ignore")  # of an empty body
        lines = (line for _, line in islice(text_records(file, header_length, skipped), count))
        points = np.loadtxt(lines, usecols=columns, ndmin=2)
    if points is None:  # this is slower, but takes decimal commas and names a bad line
        with open_text(path) as file:
            records = islice(text_records(file, header_length, skipped), count)
            rows = (Row(path, number, line.split()) for number, line in records)
            points = np.array([row.numbers_in(columns, finite=False) for row in rows])
    if len(points) < count:
        raise cut_short(path, count)
    return points
