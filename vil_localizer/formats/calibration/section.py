"""Checked access to the values in a calibration file."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import make_transform, nearest_rotation
from ..text import read_rows
from .documents import read_document

_log = logging.getLogger(__name__)
MAX_CAMERAS = 32
_MAX_NUMBERS = 16
_LARGEST = 1e20


def rigid_transform(rows: Array, name: str) -> Array:
    """The rigid transform nearest to three or four rows, which published files often round."""
    R = nearest_rotation(rows[:3, :3])
    deviation = np.abs(R - rows[:3, :3]).max()
    if deviation > 0.02 or (len(rows) == 4 and not np.allclose(rows[3], [0, 0, 0, 1])):
        raise InputError(f"{name} is not a rigid transform, written row by row")
    if deviation > 1e-4:
        _log.warning("%s is %.1g off a rotation; repaired", name, deviation)
    return make_transform(R, rows[:3, 3])


def read_transform(path: str | Path) -> Array:
    """A rigid transform, written as three or four rows of four numbers."""
    rows = [row.numbers(0, 4) for row in read_rows(Path(path))]
    if len(rows) not in (3, 4):
        raise InputError(f"{path}: expected three or four rows of four numbers, found {len(rows)}")
    return rigid_transform(np.array(rows), str(path))


def _is_small(value: Any, depth: int = 2) -> bool:
    """YAML aliases can make a short file hold billions of numbers."""
    if not isinstance(value, list):
        return True
    return depth > 0 and len(value) <= _MAX_NUMBERS and all(_is_small(v, depth - 1) for v in value)


@dataclass(frozen=True)
class Section:
    """A mapping that can say where a bad value is."""

    place: str
    content: Any

    @staticmethod
    def read(path: Path) -> "Section":
        return Section(str(path), read_document(path))

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def has(self, key: str) -> bool:
        return isinstance(self.content, dict) and key in self.content

    def first_of(self, *keys: str) -> str:
        """The first of these keys that is there, or else the first."""
        return next((key for key in keys if self.has(key)), keys[0])

    def get(self, key: str) -> Any:
        if not self.has(key):
            raise self.error(f"'{key}' is missing")
        return self.content[key]

    def part(self, key: str) -> "Section":
        return Section(f"{self.place}, {key}", self.get(key))

    def named_file(self, key: str, folder: Path) -> "Section":
        """A path of another machine still finds a file of that name in `folder`."""
        name = self.text(key)
        for path in (folder / name, folder / Path(name).name):
            if os.path.isfile(path):  # which takes any name, however long
                return Section.read(path)
        raise self.error(f"'{key}' names {name[:200]!r}, which is not beside it")

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key) if default is None or self.has(key) else default
        if isinstance(value, list | dict):
            raise self.error(f"'{key}' is not a name")
        return "" if value is None else str(value).strip()

    def numbers(self, key: str, *sizes: int) -> Array:
        value = self.get(key)
        try:
            value = value["data"] if isinstance(value, dict) else value
            value = value.split() if isinstance(value, str) else value
            values = np.array(value if _is_small(value) else [np.nan], float).ravel()
        except (KeyError, TypeError, ValueError, OverflowError):
            raise self.error(f"'{key}' is not a list of numbers") from None
        if len(values) not in sizes or not (np.abs(values) < _LARGEST).all():
            raise self.error(f"'{key}' needs {' or '.join(map(str, sizes))} finite numbers")
        return values

    def number(self, key: str, default: float | None = None) -> float:
        return float(self.numbers(key, 1)[0]) if default is None or self.has(key) else default

    def each(self, keys: str, prefix: str = "", default: float | None = None) -> Array:
        """The numbers under these keys, which spaces separate."""
        return np.array([self.number(prefix + key, default) for key in keys.split()])

    def items(self, key: str) -> list["Section"]:
        values = self.get(key)
        if not (isinstance(values, list) and 0 < len(values) <= MAX_CAMERAS):
            raise self.error(f"'{key}' is not a list with an entry for each camera")
        return [Section(f"{self.place}, {key}[{k}]", value) for k, value in enumerate(values)]

    def pose(self, rotation: str, translation: str) -> Array:
        rows = np.column_stack(
            [self.numbers(rotation, 9).reshape(3, 3), self.numbers(translation, 3)]
        )
        return rigid_transform(rows, f"{self.place}: '{rotation}'")

    def transform(self, key: str) -> Array:
        return rigid_transform(self.numbers(key, 16, 12).reshape(-1, 4), f"{self.place}: '{key}'")
