"""Poses as TUM's rows, and as they are typed on a command line."""

from pathlib import Path

import numpy as np

from ..._base import NS_PER_S, Array
from ...errors import InputError
from ...geometry import Trajectory, from_position_quaternion, quaternion_of


def format_stamp(stamp_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), NS_PER_S)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def tum_line(stamp_ns: int, T: Array) -> str:
    position = " ".join(f"{value:.6f}" for value in T[:3, 3].tolist())
    quaternion = " ".join(f"{value:.9f}" for value in quaternion_of(T).tolist())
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
