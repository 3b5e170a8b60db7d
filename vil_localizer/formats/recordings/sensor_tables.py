"""The tables of an IMU, of wheels and of a camera's images, whatever the order of their columns."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._types import Array
from ...messages import ImuSample, WheelSample
from ..tables import NO_NAMES, Facts, Names, Table, axes_named, find_columns, listed, time_columns
from ..text import Row
from .imu_mixture import STANDARD_GRAVITY

_log = logging.getLogger(__name__)
_GYROSCOPE = axes_named("w|g|omega|gyr|gyro|gyroscope|angular|ang|rate|rotation rate")
_ACCELEROMETER = axes_named("a|f|alpha|acc|accel|accl|acceleration|accelerometer|force")
_SPEED = ["(forward |linear )?(speed|velocity|vel)|v|v ?x", "(.* )?linear x"]
_YAW_RATE = ["(yaw|turn) ?rate|omega|w|(w|omega) ?z|angular( velocity| speed)?", "(.* )?angular z"]
_SIDE_SPEED = ["(side|left|lateral) (speed|velocity)|v ?y", "(.* )?linear y"]
_FILE_NAME = ["file ?names?|file|image( name| file)?|path", "name"]


def _scales(names: Names, quantity: str, count: int) -> list[float]:
    return [name.scale(quantity) or 1.0 for name in names] or [1.0] * count


def _gravity_in(vectors: Array) -> int:
    """2 if these keep their direction at gravity's size in m/s², and 1 if in g, as a turn may."""
    if not len(vectors := vectors[np.isfinite(vectors).all(axis=1)]):
        return 0
    size = float(np.linalg.norm(np.median(vectors, axis=0)))
    return 2 if abs(size / STANDARD_GRAVITY - 1) < 0.25 else int(abs(size - 1) < 0.1)


class ImuTable:
    def __init__(self, path: Path) -> None:
        self._table = table = Table(path)
        self._time = time_columns(table, 6)[0]
        rates = find_columns(table.first, _GYROSCOPE, self._time.columns)
        forces = find_columns(table.first, _ACCELEROMETER, self._time.columns)
        self.is_named = bool(rates and forces)
        self._rates, self._forces = (rates, forces) if rates and forces else self._by_values()

    @staticmethod
    def is_named_in(row: Row) -> bool:
        return find_columns(row, [*_GYROSCOPE, *_ACCELEROMETER]) is not None

    def _by_values(self) -> tuple[tuple[list[int], Names], tuple[list[int], Names]]:
        columns = self._table.value_columns(self._time.columns, 6)
        rates, forces = columns[:3], columns[3:6]
        if self._gravity(rates) > self._gravity(forces):
            _log.warning(
                "%s: the accelerometer is taken to come first, since %s feel gravity",
                *(self._table.path, listed(rates, NO_NAMES)),
            )
            rates, forces = forces, rates
        return (rates, NO_NAMES), (forces, NO_NAMES)

    def _gravity(self, columns: list[int]) -> int:
        sample = self._table.sample
        return _gravity_in(sample[:, columns]) if max(columns) < sample.shape[1] else 0

    @property
    def is_plausible(self) -> bool:
        return self.is_named or self._gravity(self._forces[0]) > 0

    def __iter__(self) -> Iterator[ImuSample]:
        columns = self._rates[0] + self._forces[0]
        scales = _scales(self._rates[1], "rate", 3) + _scales(self._forces[1], "acceleration", 3)
        for row in self._table:
            stamp_ns = self._time.stamp_ns(row)
            values = np.multiply(row.numbers_in(columns, finite=False), scales)
            yield ImuSample(stamp_ns, values[:3], values[3:])

    def facts(self) -> Facts:
        rate = _scales(self._rates[1], "rate", 3)[0]
        return [
            ("time", str(self._time)),
            ("gyroscope", f"{listed(*self._rates)}, in {'rad/s' if rate == 1 else 'deg/s'}"),
            ("accelerometer", listed(*self._forces)),
        ]


class WheelTable:
    """Forward speed and yaw rate, and the speed to the left if the base has one."""

    def __init__(self, path: Path) -> None:
        self._table = table = Table(path)
        self._time = time_columns(table, 2)[0]
        taken, roles = self._time.columns, [_SPEED, _YAW_RATE, _SIDE_SPEED]
        found = find_columns(table.first, roles, taken) or find_columns(
            table.first, roles[:2], taken
        )
        self.is_named = found is not None
        self._columns, self._names = found or (table.value_columns(taken, 2)[:3], NO_NAMES)

    def __iter__(self) -> Iterator[WheelSample]:
        pairs = zip(self._names, ("speed", "rate", "speed"), strict=False)
        scales = [name.scale(quantity) or 1.0 for name, quantity in pairs] or [1.0] * 3
        for row in self._table:
            side = [k for k in self._columns[2:] if k < len(row.cells) and row.cells[k]]
            stamp_ns = self._time.stamp_ns(row)
            values = row.numbers_in(self._columns[:2] + side, finite=False)
            yield WheelSample(stamp_ns, *(v * s for v, s in zip(values, scales, strict=False)))

    def facts(self) -> Facts:
        subject = "speed, yaw rate" + ", side speed" * (len(self._columns) > 2)
        return [("time", str(self._time)), (subject, listed(self._columns, self._names))]


class ImageTable:
    def __init__(self, path: Path) -> None:
        self._table = table = Table(path)
        self._time = time_columns(table, 1)[0]
        others = [column for column in range(table.width) if column not in self._time.columns]
        texts = [column for column in others if table.first.exact(column) is None]
        if not others:
            raise table.first.error("expected a stamp and a file name")
        found = find_columns(table.first, [_FILE_NAME], self._time.columns)
        self._columns, self._names = found or ((texts or others)[:1], NO_NAMES)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for row in self._table:
            if len(row.cells) <= self._columns[0]:
                raise row.error("expected a stamp and a file name")
            yield self._time.stamp_ns(row), row.cells[self._columns[0]]

    def facts(self) -> Facts:
        return [("time", str(self._time)), ("file name", listed(self._columns, self._names))]
