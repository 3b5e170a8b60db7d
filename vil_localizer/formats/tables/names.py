"""The names that tools give to columns, and the units that they put in them."""

import logging
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from ..._base import STANDARD_GRAVITY, Array
from ..text import Row

_log = logging.getLogger(__name__)
US_SURVEY_FOOT = 1200 / 3937
# Each unit in SI, without its spaces and signs: "rad s^-1" and "rad/s" are both "rads".
_UNITS = {
    "length": {
        **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
        **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
        **dict.fromkeys(["usft", "ftus", "ussurveyfoot", "ussurveyfeet"], US_SURVEY_FOOT),
        **dict.fromkeys(["in", "inch", "inches"], 0.0254),
        "um": 1e-6,
        "mm": 1e-3,
        "cm": 1e-2,
        "km": 1e3,
    },
    "time": {
        **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
        **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
        **dict.fromkeys(["us", "usec", "micros", "microseconds"], 1e-6),
        **dict.fromkeys(["ns", "nsec", "nsecs", "nanos", "nanosec", "nanoseconds"], 1e-9),
    },
    "rate": {
        **dict.fromkeys(["rad", "rads", "radsec", "radps"], 1.0),
        **dict.fromkeys(["deg", "degs", "degsec", "dps", "degreess"], math.pi / 180),
        "mrads": 1e-3,
        "mdps": math.pi / 180e3,
    },
    "speed": {"ms": 1.0, "mps": 1.0, "kmh": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704, "mms": 1e-3},
    "acceleration": {
        **dict.fromkeys(["ms", "mss", "mps", "msec"], 1.0),
        "g": STANDARD_GRAVITY,
        "mg": STANDARD_GRAVITY / 1000,
    },
}
_ALL_UNITS = {unit for units in _UNITS.values() for unit in units}
_BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_PROSE = {"of", "the", "are", "is", "with", "and", "as", "from", "for", "by", "in"}
# A column with one of these words tells about a quantity, so it gives way to the quantity itself.
_DERIVED = re.compile(
    r"\b(bias|cov|covariance|var|variance|std|stddev|sd|sigma|err|error|accuracy|offset|free"
    r"|delta|integral|ref|setpoint|gravity|ang(ular)? acc[a-z]*)\b"
)
_INDEXED = re.compile(r"(.+)\[(\d)\]")
_MAX_NAME = 120


@dataclass(frozen=True)
class Name:
    text: str
    words: str  # in lower case, with one space between them, and without the unit
    unit: str

    def scale(self, quantity: str) -> float | None:
        """What takes the column's values to SI, if its name has a unit of that quantity."""
        return _UNITS[quantity].get(self.unit)


Names = list[Name]
# The patterns that may name one column, the likeliest first.
Role = Sequence[str]
NO_NAMES: Names = []


def _letters(unit: str) -> str:
    # A legacy code page's degree sign cannot be decoded.
    spelt = re.sub("[°º]|\ufffd(?=/)", "deg", unit.lower())
    return re.sub(r"[^a-z]", "", re.sub("[µμ]", "u", spelt))


def scales_of(path: Path, names: Names, quantity: str) -> Array:
    """What takes each of these columns to SI. Columns with no names are taken to be in SI."""
    if odd := [name.text for name in names if name.unit and name.scale(quantity) is None]:
        _log.warning("%s: %r has no known unit of %s, so SI is assumed", path, odd[0], quantity)
    return np.array([name.scale(quantity) or 1.0 for name in names] or [1.0])


def name_of(text: str) -> Name:
    text = text[:_MAX_NAME]
    if indexed := _INDEXED.fullmatch(text):  # as in "gyro_rad_s[0]"
        whole = name_of(indexed[1])
        return Name(text, f"{whole.words} {indexed[2]}", whole.unit)
    bracketed = _BRACKETS.search(text)
    if bracketed and _letters(bracketed[1]) not in "xyzw":
        words = _WORD.findall(_BRACKETS.sub(" ", text))
        return Name(text, " ".join(words).lower(), _letters(bracketed[1]))
    words = [word.lower() for word in _WORD.findall(text)]
    for count in (3, 2, 1):  # as in "ax_m_s2", "wx_rad_s" and "x_mm"
        unit = _letters("".join(words[-count:]))
        if len(words) > count and words[-count].isalpha() and unit in _ALL_UNITS:
            return Name(text, " ".join(words[:-count]), unit)
    return Name(text, " ".join(words), "")


def headings_of(row: Row) -> list[Names]:
    """The lines above the data that may name its columns, the nearest first."""
    found: list[list[str]] = []
    for cells in row.headings:
        are_units = all(_letters(cell) in _ALL_UNITS for cell in cells if _letters(cell))
        if found and are_units and len(cells) == len(found[-1]):
            pairs = zip(found[-1], cells, strict=True)
            found[-1] = [f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]
        elif not _PROSE & {cell.lower() for cell in cells}:
            found.append(cells)
    return [[name_of(cell) for cell in cells] for cells in reversed(found)]


def axes_named(words: str, axes: str = "xyz") -> list[list[str]]:
    """The roles of a vector's parts, which are named by one of these words and by the axis."""
    return [
        [
            rf"(.* )?({words})( .*)? {axis}|(.* )?({words}){axis}|{axis} ?({words})( .*)?",
            rf"({words}){axis} .*",
        ]
        for axis in axes
    ]


def axes_numbered(words: str, count: int = 3) -> list[list[str]]:
    """The same for parts that are counted from 0."""
    return [[rf"(.* )?({words})( [a-z ]*)? {k}"] for k in range(count)]


_PLACE = "p|t|pos|positions?|points?|translation|trans|coords?|coordinates?|vertex|location"
_COMPASS = (
    "(.* )?east(ing)?|(utm )?e",
    "(.* )?north(ing)?|(utm )?n",
    "(.* )?(height|elevation|elev|altitude|alt|up)|h|u",
)
POSITION = [
    [
        axis,
        *named,
        rf"({_PLACE})( [a-z ]*)? {k}",
        rf"(utm|world|global|map|cartesian) {axis}",
        side,
        f"{axis} 1",  # a LiDAR's first return
    ]
    for k, (axis, named, side) in enumerate(zip("xyz", axes_named(_PLACE), _COMPASS, strict=True))
]


def match_columns(
    names: Names, roles: Sequence[Role], taken: Collection[int] = ()
) -> list[int] | None:
    """The column of each role, or None if one of them has none."""
    columns: list[int] = []
    derived = [k for k, name in enumerate(names) if _DERIVED.search(name.words)]
    plain = sorted(set(range(len(names))) - set(derived))
    for role in roles:
        matches = (
            column
            for group in (plain, derived)
            for pattern, column in product(role, group)
            if column not in (*taken, *columns) and re.fullmatch(pattern, names[column].words)
        )
        if (column := next(matches, None)) is None:
            return None
        columns.append(column)
    return columns


def _lines_up(names: Names, row: Row, columns: Collection[int]) -> bool:
    """A heading that spaces divide may start with other words, or have two for one column."""
    return len(names) == len(row.cells) or 0 in columns or not names[0].text


def find_columns(
    row: Row, roles: Sequence[Role], taken: Collection[int] = ()
) -> tuple[list[int], Names] | None:
    """The column of each role and its name, from the nearest heading that has them all."""
    for names in headings_of(row):
        if (columns := match_columns(names, roles, taken)) is None:
            continue
        if max(columns) < len(row.cells) and _lines_up(names, row, [*columns, *taken]):
            return columns, [names[column] for column in columns]
        _log.warning(
            "%s: its heading has %d names for %d columns, so it is not used",
            *(row.path, len(names), len(row.cells)),
        )
    return None
