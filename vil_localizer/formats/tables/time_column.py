"""Which column of a table is the time, and in which unit."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ..._base import NS_PER_S, Array
from ..text import Row
from .names import NO_NAMES, Names, find_columns, headings_of
from .table import Table, listed

_TIME = (
    r"(.* )?header stamp",
    r"time ?stamps?|stamps?|times?|t|ts",
    r"(time ?stamp|time|stamp) .*|.* (time ?stamp|time|stamp)",
    r"secs?|seconds|ns|nanoseconds",
)
_NANOSECONDS = ("nsec", "nsecs", "nanosec", "nanoseconds", "nanos", "ns")
_UNIT_NAMES = {1: "nanoseconds", 10**3: "microseconds", 10**6: "milliseconds", NS_PER_S: "seconds"}
_DATES_S = (1e9, 4.3e9)  # the years 2001 to 2106
_MOST_SECONDS = 1e10  # the year 2286
_SHORTEST_PERIOD_NS = 250_000  # no sensor that is read here runs at over 4 kHz
_LONGEST_PERIOD_S = 1e5
_FEWEST_STEPS = 5


@dataclass(frozen=True)
class TimeColumn:
    columns: tuple[int, ...]  # a second one holds the nanoseconds
    ns_per_unit: int
    names: Names

    def stamp_ns(self, row: Row) -> int:
        cell = row.cell(self.columns[0])
        if self.ns_per_unit == 1 and len(cell) < 20 and cell.isdecimal() and int(cell) < 2**63 - 1:
            return int(cell)
        stamp = Decimal(0)  # a float would round today's date to a few hundred nanoseconds
        for column, scale in zip(self.columns, (self.ns_per_unit, 1), strict=False):
            value = row.exact(column)
            if value is None or abs(stamp := stamp + value * scale) >= 2**63 - 1:
                raise row.error(f"{row.cell(column)[:40]!r} is not a time stamp")
        return round(stamp)

    def __str__(self) -> str:
        unit = "seconds and nanoseconds" if self.columns[1:] else _UNIT_NAMES[self.ns_per_unit]
        return f"{listed(self.columns, self.names)}, in {unit}"


def _ns_per_unit(values: Array, declared_s: float | None) -> int:
    """As declared, unless the stamps' size or steps rule that out. Else what those suggest."""
    values = values[np.isfinite(values)]
    size, steps = float(np.median(np.abs(values))) if len(values) else 0.0, np.diff(values)
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else None
    is_whole = bool((values % 1 == 0).all())
    if declared_s is not None:
        declared = round(declared_s * NS_PER_S)
        is_too_fast = step * declared < _SHORTEST_PERIOD_NS / 25 if step else declared == 1
        if size * declared_s < _MOST_SECONDS and (is_whole or not is_too_fast):
            return declared
    is_counted = is_whole and len(steps) >= _FEWEST_STEPS and (step or 0) >= _LONGEST_PERIOD_S
    if size < _MOST_SECONDS and not is_counted:
        return NS_PER_S
    if step is None or step >= _SHORTEST_PERIOD_NS:
        return 1
    dated = [u for u in (10**3, 10**6) if _DATES_S[0] < size * u / NS_PER_S < _DATES_S[1]]
    slow_enough = [u for u in (10**3, 10**6) if step * u >= _SHORTEST_PERIOD_NS]
    return next((u for u in dated + slow_enough if size * u / NS_PER_S < _MOST_SECONDS), 1)


def _values(table: Table, column: int) -> Array:
    exact = (row.exact(column) for row in table.head)
    return np.array([float(value) for value in exact if value is not None and abs(value) < 1e30])


def _named(table: Table) -> TimeColumn | None:
    if (found := find_columns(table.first, [_TIME])) is None:
        return None
    (column,), (name,) = found
    after = next(names for names in headings_of(table.first) if name in names)[column + 1 :][:1]
    values, is_seconds = _values(table, column), name.scale("time") in (None, 1)
    has_rest = after and (after[0].unit or after[0].words) in _NANOSECONDS
    are_parts = (values % 1 == 0).all() and (_values(table, column + 1) < NS_PER_S).all()
    if has_rest and is_seconds and are_parts and (values < _MOST_SECONDS).all():
        return TimeColumn((column, column + 1), NS_PER_S, [name, *after])
    return TimeColumn((column,), _ns_per_unit(values, name.scale("time")), [name])


def _split_stamp(table: Table) -> TimeColumn | None:
    """Whole seconds that repeat, and then the nanoseconds, as `ros2 topic echo --csv` prints."""
    if not (table.is_whole(0) and table.is_whole(1)):
        return None
    seconds, rest = table.sample[:, :2].T
    are_parts = seconds.max() < _MOST_SECONDS and 10**6 < rest.max() < NS_PER_S
    if are_parts and (np.diff(seconds) == 0).any():
        return TimeColumn((0, 1), NS_PER_S, NO_NAMES)
    return None


def time_columns(table: Table, other_columns: int) -> list[TimeColumn]:
    """The columns that may be the time, the likeliest first: named, holding dates, or rising."""
    if named := _named(table):
        return [named]
    if table.width > 1 + other_columns and (split := _split_stamp(table)):
        return [split]
    sample = table.sample
    dated = np.flatnonzero((np.abs(sample) > _DATES_S[0]).mean(axis=0) > 0.5).tolist()
    rising = []
    if len(sample) > _FEWEST_STEPS:
        rising = np.flatnonzero((np.diff(sample, axis=0) > 0).mean(axis=0) > 0.9).tolist()
    if table.width > 1 + other_columns:
        rising.sort(key=table.counts_rows)
    return [
        TimeColumn((column,), _ns_per_unit(_values(table, column), None), NO_NAMES)
        for column in dict.fromkeys([*dated, *rising, 0])
    ]
