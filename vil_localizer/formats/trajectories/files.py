"""Reads a table of poses, and settles what it leaves unsaid: its stamps, or where w stands."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from ..._base import NS_PER_S, Array
from ...errors import InputError
from ...geometry import Trajectory, from_position_quaternion, make_transform
from ...messages import ImuSample, StoredFrame
from ..euroc_layout import REFERENCE_TABLE, find_mav_folder
from ..tables import Facts, Table, listed, scales_of, time_columns
from ..text import open_text
from .layout import (
    MOST_OFF_UNIT,
    MatrixLayout,
    QuaternionLayout,
    are_rotations,
    is_counted_from_zero,
    layout_of,
)
from .quaternion_order import ORDERS, Order, as_xyzw, order_by_gyroscope, order_by_motion

_log = logging.getLogger(__name__)
_EUROC_COLUMNS = 17
_FARTHEST_M = 1e12
_NAME_THEM = "a first line that names the columns, such as '# time x y z qx qy qz qw', settles it"


class Witness(Protocol):
    """The recording during which the poses were taken."""

    def frames(self) -> Iterator[StoredFrame]: ...

    def events(self) -> Iterator[ImuSample | StoredFrame]: ...


@dataclass(frozen=True, eq=False)
class _PoseFile:
    path: Path
    poses: Array
    stamps_ns: Array | None
    facts: Facts
    frame_numbers: Array | None = None

    def stamped(self, stamps_ns: Array, source: str) -> Trajectory:
        """The poses of a file without stamps, paired with those of `source` by their order."""
        numbers = np.arange(len(self.poses)) if self.frame_numbers is None else self.frame_numbers
        if len(stamps_ns) != len(numbers) and (
            self.frame_numbers is None or numbers.max() >= len(stamps_ns)
        ):
            raise InputError(
                f"{self.path}: has no stamps, and its {len(numbers)} poses do not pair with the "
                f"{len(stamps_ns)} {source}; put each pose's time before its twelve numbers"
            )
        if numbers.max() >= len(stamps_ns):
            numbers = np.arange(len(numbers))
        return _in_order(self.path, stamps_ns[numbers], self.poses)

    def trajectory(self) -> Trajectory:
        if self.stamps_ns is not None:
            return _in_order(self.path, self.stamps_ns, self.poses)
        if (times := _times_beside(self.path)) is None:
            raise InputError(
                f"{self.path}: has KITTI's twelve numbers a row, but no stamps; put them in a "
                f"times.txt beside it, or each before its row"
            )
        table = Table(times)
        time = time_columns(table, 0)[0]
        return self.stamped(np.array([time.stamp_ns(row) for row in table]), f"stamps of {times}")


def _times_beside(path: Path) -> Path | None:
    in_kitti = path.parent.parent / "sequences" / path.stem / "times.txt"
    return next((each for each in (in_kitti, path.with_name("times.txt")) if each.is_file()), None)


def _first_of_each(path: Path, stamps_ns: Array) -> Array:
    """The rows in the order of time, without those that repeat a stamp."""
    rows = np.unique(stamps_ns, return_index=True)[1]
    if (repeats := len(stamps_ns) - len(rows)) > len(stamps_ns) / 2:
        raise InputError(f"{path}: most stamps repeat; save it again with all their digits")
    if repeats:
        _log.warning("%s: dropped %d rows that repeat a stamp", path, repeats)
    return rows


def _in_order(path: Path, stamps_ns: Array, poses: Array) -> Trajectory:
    rows = _first_of_each(path, stamps_ns)
    return Trajectory(stamps_ns[rows], poses[rows])


def _values(
    table: Table, columns: list[int], stamp_of: Callable[..., int]
) -> tuple[Array, Array, list[int]]:
    stamps, values, lines = [], [], []
    for row in table:
        stamps.append(stamp_of(row))
        values.append(row.numbers_in(columns))
        lines.append(row.line_number)
    numbers = np.array(values)
    _check_rows(table, lines, np.abs(numbers).max(axis=1) < _FARTHEST_M, "a number is too large")
    return np.array(stamps, np.int64), numbers, lines


def _check_rows(table: Table, lines: list[int], are_sound: Array, cause: str) -> None:
    if not are_sound.all():
        raise InputError(f"{table.path}, line {lines[np.argmin(are_sound)]}: {cause}")


def _read_matrices(table: Table, layout: MatrixLayout) -> _PoseFile:
    time, counter = layout.time, layout.frame_number
    columns = layout.matrix + ([] if counter is None else [counter])
    stamps_ns, values, lines = _values(table, columns, time.stamp_ns if time else lambda _: 0)
    matrices, place = values[:, :12].reshape(-1, 3, 4), listed(layout.matrix, [])
    _check_rows(table, lines, are_rotations(matrices), "these are not three rows of a pose")
    numbers = None if counter is None else values[:, 12].astype(np.int64)
    _check_rows(table, lines, values[:, 12:].sum(axis=1) >= 0, "the frame's number is negative")
    U, _, Vt = np.linalg.svd(matrices[:, :, :3])
    facts = [
        ("time", str(time or "none; paired by order with frames, another trajectory or times.txt")),
        ("pose", f"{place}: three rows of its matrix, as KITTI writes them"),
    ]
    poses = make_transform(U @ Vt, matrices[:, :, 3])
    return _PoseFile(table.path, poses, stamps_ns if time else None, facts, numbers)


def _usual_order(table: Table, layout: QuaternionLayout) -> tuple[Order, str]:
    """What tools write in a file of this shape, and whose order that is if it is laid down."""
    comments = " ".join(cell for cells in table.first.headings for cell in cells).lower()
    stated = [o for o in ORDERS if re.search(rf"\bq?_?{'[ ,]*q?_?'.join(o)}\b", comments)]
    if len(stated) == 1:
        return stated[0], "its heading"
    if is_counted_from_zero(table, layout):
        return "wxyz", ""
    with open_text(table.path) as file:
        line = next(text for k, text in enumerate(file, 1) if k == table.first.line_number)
    is_in_turn = [*layout.time.columns, *layout.position, *layout.quaternion] == list(range(8))
    if is_in_turn and table.width == _EUROC_COLUMNS:
        return "wxyz", "EuRoC"
    if layout.time.ns_per_unit == NS_PER_S:
        return "xyzw", "TUM" if is_in_turn and table.width == 8 else ""
    # Tools that take EuRoC's nanoseconds keep its order in a CSV file, and TUM's between spaces.
    return "xyzw" if len(line.split()) >= 8 and ", " not in line else "wxyz", ""


def _settled_order(
    table: Table, layout: QuaternionLayout, stamps_ns: Array, values: Array, witness: Witness | None
) -> tuple[Order, str]:
    usual, standard = _usual_order(table, layout)
    found = order_by_motion(stamps_ns, values[:, :3], values[:, 3:])
    if witness is not None and (table.path.suffix != ".tum" or (found and found[0] != usual)):
        with suppress(InputError):  # a fault of the IMU's comes up again where it matters
            if order := order_by_gyroscope(stamps_ns, values[:, 3:], witness.events()):
                if order != usual:
                    _log.warning("%s: read as %s, which fits the gyroscope", table.path, order)
                return order, "which fits the gyroscope"
    if standard:
        if found and found[0] != usual:
            _log.warning(
                "%s: read as %s, which is %s's order, but only as %s is it true that %s; %s",
                *(table.path, usual, standard, *found, _NAME_THEM),
            )
        return usual, f"which is {standard}'s order"
    order, why = found or (usual, "that is usual in a file of this shape; nothing confirms it")
    _log.warning(
        "%s: the quaternion is read as %s, since %s; %s", table.path, order, why, _NAME_THEM
    )
    return order, f"since {why}"


def _read_quaternions(table: Table, layout: QuaternionLayout, witness: Witness | None) -> _PoseFile:
    columns = layout.position + layout.quaternion
    stamps_ns, values, lines = _values(table, columns, layout.time.stamp_ns)
    rotation = listed(layout.quaternion, layout.quaternion_names)
    is_unit = np.abs((values[:, 3:] ** 2).sum(axis=1) - 1) <= MOST_OFF_UNIT
    hint = "" if is_unit.any() else "; docs/formats.md lists the trajectories that are read"
    _check_rows(table, lines, is_unit, f"{rotation} are not a unit quaternion{hint}")
    scales = scales_of(table.path, layout.position_names, "length")
    values[:, :3] *= scales
    rows = _first_of_each(table.path, stamps_ns)
    stamps_ns, values = stamps_ns[rows], values[rows]
    order: Order = "xyzw"
    why = "by their names"
    if not layout.quaternion_names:
        order, why = _settled_order(table, layout, stamps_ns, values, witness)
    unit = "metres" if set(scales) == {1.0} else f"units of {scales[0]:g} m"
    facts = [
        ("time", str(layout.time)),
        ("position", f"{listed(layout.position, layout.position_names)}, in {unit}"),
        ("quaternion", f"{rotation}, as {order}, {why}"),
    ]
    poses = from_position_quaternion(values[:, :3], as_xyzw(values[:, 3:], order))
    return _PoseFile(table.path, poses, stamps_ns, facts)


def _read(path: Path, witness: Witness | None = None) -> _PoseFile:
    if path.is_dir():
        path = (find_mav_folder(path) or path) / REFERENCE_TABLE
    table = Table(path)
    layout = layout_of(table)
    if isinstance(layout, MatrixLayout):
        return _read_matrices(table, layout)
    return _read_quaternions(table, layout, witness)


def read_trajectory(path: str | Path, recording: Witness | None = None) -> Trajectory:
    """Read a table of poses, or the reference poses of a EuRoC folder.

    A `recording` lends its frames' stamps to poses that have none, and its gyroscope tells the
    order of a quaternion that has no names.
    """
    file = _read(Path(path), recording)
    if file.stamps_ns is not None or recording is None:
        return file.trajectory()
    trajectory = file.stamped(np.array([frame.stamp_ns for frame in recording.frames()]), "frames")
    _log.warning(
        "%s: has no stamps, so its poses are paired with the frames by their order. KITTI's own "
        "files hold the first camera's poses (--poses-frame cam0), in a frame whose y points down",
        file.path,
    )
    return trajectory


def read_trajectories(first: str | Path, second: str | Path) -> tuple[Trajectory, Trajectory]:
    """Two trajectories to compare. Poses without stamps pair with the other's by their order."""
    a, b = _read(Path(first)), _read(Path(second))
    if a.stamps_ns is None and b.stamps_ns is None:
        counts = [
            len(f.poses) if f.frame_numbers is None else f.frame_numbers.max() + 1 for f in (a, b)
        ]
        seconds = np.arange(min(max(counts), 10**7)) * NS_PER_S
        return a.stamped(seconds, f"of {b.path}"), b.stamped(seconds, f"of {a.path}")
    return _stamped_like(a, b), _stamped_like(b, a)


def _stamped_like(file: _PoseFile, other: _PoseFile) -> Trajectory:
    if file.stamps_ns is not None or other.stamps_ns is None or _times_beside(file.path):
        return file.trajectory()
    trajectory = file.stamped(other.stamps_ns, f"of {other.path}")
    _log.warning("%s: has no stamps; paired with %s by the poses' order", file.path, other.path)
    return trajectory


def describe_trajectory(path: Path) -> Facts:
    file = _read(path)
    way = np.linalg.norm(np.diff(file.poses[:, :3, 3], axis=0), axis=1).sum()
    span = "" if file.stamps_ns is None else f" over {np.ptp(file.stamps_ns / NS_PER_S):.1f} s"
    extent = f"{len(file.poses):,}{span}, along {way:.2f} m"
    return [("file", "trajectory"), *file.facts, ("poses", extent)]
