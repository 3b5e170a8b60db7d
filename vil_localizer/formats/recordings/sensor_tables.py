"""The tables of an IMU, of wheels and of a camera's images, whatever the order of their columns."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._base import STANDARD_GRAVITY, Array
from ...messages import ImuSample, WheelSample
from ..tables import (
    NO_NAMES,
    Facts,
    Table,
    axes_named,
    axes_numbered,
    find_columns,
    listed,
    scales_of,
    time_columns,
)
from ..text import Row

_log = logging.getLogger(__name__)
_TURN, _FORCE = "omega|gyr|gyro|gyroscope|angular", "acc|accel|accl|acceleration|accelerometer"
_GYROSCOPE = [
    [*named, *vague, *numbered, f"{angle} ?(rate|speed)"]
    for named, vague, numbered, angle in zip(
        axes_named(_TURN),
        axes_named("w|g|ang|rate"),
        axes_numbered(_TURN),
        ("roll", "pitch", "yaw"),
        strict=True,
    )
]
_ACCELEROMETER = [
    [*named, *numbered]
    for named, numbered in zip(
        axes_named(f"a|f|alpha|{_FORCE}|force"), axes_numbered(_FORCE), strict=True
    )
]
# A sensor_msgs/Imu as `ros2 topic echo --csv` prints it, with no heading.
_ECHOED_WIDTH, _ECHOED_RATES, _ECHOED_FORCES = 40, [16, 17, 18], [28, 29, 30]
_SPEED = ["(forward |linear )?(speed|velocity|vel)|v|v ?x", "(.* )?linear x"]
_YAW_RATE = ["(yaw|turn) ?rate|omega|w|(w|omega) ?z|angular( velocity| speed)?", "(.* )?angular z"]
_SIDE_SPEED = ["(side|left|lateral) (speed|velocity)|v ?y", "(.* )?linear y"]
_FILE_NAME = ["file ?names?|file|image( name| file)?|path", "name"]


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
        rates, forces = (
            find_columns(table.first, roles, self._time.columns)
            for roles in (_GYROSCOPE, _ACCELEROMETER)
        )
        self.is_named = bool(rates and forces)
        self._doubt = ""
        if rates and forces:
            self._rates, self._forces = rates, forces
        else:
            columns = self._by_values(rates[0] if rates else [], forces[0] if forces else [])
            self._rates, self._forces = ((each, table.names_over(each)) for each in columns)

    @staticmethod
    def is_named_in(row: Row) -> bool:
        return find_columns(row, [*_GYROSCOPE, *_ACCELEROMETER]) is not None

    def _by_values(self, rates: list[int], forces: list[int]) -> tuple[list[int], list[int]]:
        """The columns of both sensors, of which one may be known by its names."""
        table, known = self._table, rates + forces
        if self._time.columns == (0, 1) and table.width == _ECHOED_WIDTH and not known:
            return _ECHOED_RATES, _ECHOED_FORCES
        columns = table.value_columns([*self._time.columns, *known], 6 - len(known))
        if known:
            rates, forces = rates or columns[:3], forces or columns[:3]
        else:
            rates, forces = columns[:3], columns[3:6]
            if self._gravity(rates) > self._gravity(forces):
                rates, forces = forces, rates
                self._doubt = (
                    "the accelerometer is taken to come first, since "
                    f"{listed(forces, NO_NAMES)} feel gravity"
                )
        if len(columns) + len(known) > 6:
            self._doubt = (
                f"the gyroscope is taken from {listed(rates, NO_NAMES)}, and the accelerometer "
                f"from {listed(forces, NO_NAMES)}; a first line that names the columns, with "
                "wx wy wz and ax ay az, settles it"
            )
        return rates, forces

    def _gravity(self, columns: list[int]) -> int:
        sample = self._table.sample
        return _gravity_in(sample[:, columns]) if max(columns) < sample.shape[1] else 0

    @property
    def is_plausible(self) -> bool:
        return self.is_named or self._gravity(self._forces[0]) > 0

    def __iter__(self) -> Iterator[ImuSample]:
        path, columns = self._table.path, self._rates[0] + self._forces[0]
        if self._doubt:
            _log.warning("%s: %s", path, self._doubt)
        scales = np.ones(6)
        scales[:3] = scales_of(path, self._rates[1], "rate")
        scales[3:] = scales_of(path, self._forces[1], "acceleration")
        for row in self._table:
            stamp_ns = self._time.stamp_ns(row)
            values = np.multiply(row.numbers_in(columns, finite=False), scales)
            yield ImuSample(stamp_ns, values[:3], values[3:])

    def facts(self) -> Facts:
        rate = next((name.scale("rate") for name in self._rates[1]), None) or 1.0
        unit = {1.0: "rad/s", np.pi / 180: "deg/s"}.get(rate, f"units of {rate:g} rad/s")
        return [
            ("time", str(self._time)),
            ("gyroscope", f"{listed(*self._rates)}, in {unit}"),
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
        columns = table.value_columns(taken, 2)[:3]
        self._columns, self._names = found or (columns, table.names_over(columns))

    def __iter__(self) -> Iterator[WheelSample]:
        pairs = zip(self._names, ("speed", "rate", "speed"), strict=False)
        scales = [scales_of(self._table.path, [name], kind).item() for name, kind in pairs] or [
            1.0
        ] * 3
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
