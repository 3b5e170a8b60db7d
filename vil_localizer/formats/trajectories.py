"""Trajectories as TUM or EuRoC tables."""

import logging
import re
from pathlib import Path

import numpy as np

from .._types import NS_PER_S, Array
from ..errors import InputError
from ..geometry import Trajectory, from_position_quaternion, quaternion_of
from .euroc_layout import REFERENCE_TABLE, find_mav_folder
from .text import Row, read_stamped_rows

_log = logging.getLogger(__name__)
_QUATERNION_COLUMN = re.compile(r"(?:q|orientation).*?([xyzw])\b")


def _scalar_comes_first(row: Row) -> bool:
    """EuRoC writes w first and stamps in nanoseconds; TUM writes w last and stamps in seconds."""
    named = [_QUATERNION_COLUMN.search(cell.lower()) for cell in row.header[4:8]]
    order = "".join(match.group(1) for match in named if match)
    if order in ("wxyz", "xyzw"):
        return order == "wxyz"
    return row.ns_per_stamp_unit() == 1 or len(row.cells) == 17


def read_trajectory(path: str | Path) -> Trajectory:
    """Read a TUM file, a EuRoC pose table, or the reference poses of a EuRoC folder."""
    path = Path(path)
    if path.is_dir():
        path = (find_mav_folder(path) or path) / REFERENCE_TABLE
    stamps, values, scalar_first = [], [], None
    for stamp_ns, row in read_stamped_rows(path):
        if scalar_first is None:
            scalar_first = _scalar_comes_first(row)
        numbers = row.numbers(1, 8)
        if abs(sum(q * q for q in numbers[3:]) - 1) > 0.05:
            raise row.error("columns 5 to 8 are not a unit quaternion")
        stamps.append(stamp_ns)
        values.append(numbers)
    stamps_ns, first_rows = np.unique(np.array(stamps, np.int64), return_index=True)
    if len(stamps_ns) < len(stamps):
        repeats = len(stamps) - len(stamps_ns)
        if repeats > len(stamps) / 2:
            raise InputError(f"{path}: most stamps repeat; save it again with all their digits")
        _log.warning("%s: dropped %d rows that repeat a stamp", path, repeats)
    table = np.array(values)[first_rows]
    xyzw = table[:, [4, 5, 6, 3]] if scalar_first else table[:, 3:]
    return Trajectory(stamps_ns, from_position_quaternion(table[:, :3], xyzw))


def format_stamp(stamp_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), NS_PER_S)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def tum_line(stamp_ns: int, T: Array) -> str:
    position = " ".join(f"{value:.6f}" for value in T[:3, 3])
    quaternion = " ".join(f"{value:.9f}" for value in quaternion_of(T))
    return f"{format_stamp(stamp_ns)} {position} {quaternion}\n"


def write_tum(path: str | Path, trajectory: Trajectory) -> None:
    with Path(path).open("w", encoding="utf-8") as file:
        file.writelines(map(tum_line, trajectory.stamps_ns, trajectory.poses))


def parse_numbers(text: str, names: str, source: str) -> Array:
    """As many finite numbers as there are names."""
    try:
        values = np.array(text.replace(",", " ").split(), float)
    except ValueError:
        values = np.empty(0)
    if len(values) != len(names.split()) or not np.isfinite(values).all():
        raise InputError(f'{source}: expected the numbers "{names}", not {text!r}')
    return values


def parse_pose(text: str, source: str) -> Array:
    values = parse_numbers(text, "x y z qx qy qz qw", source)
    if abs(np.linalg.norm(values[3:]) - 1) > 0.05:
        raise InputError(f"{source}: qx qy qz qw is not a unit quaternion")
    return from_position_quaternion(values[:3], values[3:])
