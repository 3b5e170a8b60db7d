"""Which columns of a table hold the time, the position and the rotation."""

import re
from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ..tables import (
    NO_NAMES,
    POSITION,
    Names,
    Table,
    TimeColumn,
    axes_named,
    axes_numbered,
    find_columns,
    time_columns,
)

MOST_OFF_UNIT = 0.05
_ROTATION = "q|quat|quaternion|orientation|ori|rotation|rot|r|o"
_NUMBERED = axes_numbered(_ROTATION, 5)
_IMAGINARY = axes_named("q|quat|quaternion", "ijk")
_REAL = ["(q|quat|quaternion) ?(r|s|w|real|scalar)", "w"]
_ANGLES = [[f"(.* )?{angle}"] for angle in ("roll", "pitch", "(yaw|heading)")]
_FRAME_NUMBER = re.compile(r"\d{1,6}")


@dataclass(frozen=True)
class QuaternionLayout:
    time: TimeColumn
    position: list[int]
    position_names: Names
    quaternion: list[int]  # as x, y, z and w if it has names; else as they stand
    quaternion_names: Names


@dataclass(frozen=True)
class MatrixLayout:
    """KITTI's: the first three rows of each pose's matrix."""

    time: TimeColumn | None
    matrix: list[int]
    frame_number: int | None = None


def _mostly(flags: Array) -> bool:
    return bool(flags.mean() > 0.5)


def _is_quaternion(table: Table, columns: list[int]) -> bool:
    if len(columns) < 4 or max(columns) >= table.sample.shape[1]:
        return False
    return _mostly(np.abs((table.sample[:, columns] ** 2).sum(axis=1) - 1) < MOST_OFF_UNIT)


def are_rotations(matrices: Array) -> Array:
    """Which of these (n, 3, 4) start with a rotation, as far as few digits allow."""
    R = np.nan_to_num(matrices[:, :, :3]).clip(-2, 2)
    off = np.abs(R @ R.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return (off < MOST_OFF_UNIT) & (np.linalg.det(R) > 0)


def _matrix_layout(table: Table) -> MatrixLayout | None:
    def top_rows(columns: list[int]) -> list[int]:
        """A whole matrix that is written column by column has its position in the last four."""
        is_by_column = (np.abs(table.sample[:, columns[12:15]]) > 1e-6).any()
        is_by_column &= not table.sample[:, columns[3:12:4]].any()
        return np.reshape(columns, (4, 4)).T[:3].ravel().tolist() if is_by_column else columns[:12]

    def holds_matrix(columns: list[int]) -> bool:
        return _mostly(are_rotations(table.sample[:, columns[:12]].reshape(-1, 3, 4)))

    columns = list(range(table.width))
    if table.width in (12, 16):
        return MatrixLayout(None, top_rows(columns)) if holds_matrix(columns) else None
    for extra in (0, table.width - 1) if table.width in (13, 17) else ():
        if holds_matrix(rest := [column for column in columns if column != extra]):
            times = [time for time in time_columns(table, 16) if time.columns == (extra,)]
            is_whole = all(_FRAME_NUMBER.fullmatch(row.cell(extra)) for row in table.head)
            if times and (times[0].names or not is_whole):
                return MatrixLayout(times[0], top_rows(rest))
            return MatrixLayout(None, top_rows(rest), extra)
    return None


def _named_like_w(table: Table) -> tuple[list[int], Names] | None:
    """Only a quaternion has a w. Its other parts share that name, as `p_RS_R_x` does not."""
    if not (w := find_columns(table.first, axes_named(_ROTATION, "w"))):
        return None
    words = w[1][0].words
    places = (k for k, letter in enumerate(words) if letter == "w")
    families = ([[words[:k] + axis + words[k + 1 :]] for axis in "xyzw"] for k in places)
    return next(filter(None, (find_columns(table.first, roles) for roles in families)), None)


def _named_quaternion(table: Table) -> tuple[list[int], Names] | None:
    if found := _named_like_w(table):
        return found
    for parts in (_IMAGINARY, axes_named("q|quat|quaternion")):
        if found := find_columns(table.first, [*parts, _REAL]):
            return found
    if bare_w := find_columns(table.first, [["w"]]):  # as in "px py pz x y z w"
        w = bare_w[0][0]
        for near in (range(w - 3, w + 1), range(w, w + 4)):
            far = [column for column in range(table.width) if column not in near]
            found = find_columns(table.first, [[axis] for axis in "xyzw"], far)
            if found and _is_quaternion(table, found[0]):
                return found
    numbered = find_columns(table.first, _NUMBERED[:4]) or find_columns(table.first, _NUMBERED[1:])
    return (numbered[0], NO_NAMES) if numbered else None


def _quaternion_layouts(table: Table) -> list[QuaternionLayout]:
    named, layouts = _named_quaternion(table), []
    for time in time_columns(table, 7):
        taken = [*time.columns, *(named[0] if named else ())]
        place = find_columns(table.first, POSITION, taken)
        taken += place[0] if place else []
        rest = table.value_columns(taken, 3 * (not place) + 4 * (not named))
        orders = [(rest[:3], rest[3:7]), (rest[4:7], rest[:4])]
        for position, quaternion in [(rest[:3], rest[:4])] if place or named else orders:
            layouts.append(
                QuaternionLayout(
                    time, *(place or (position, NO_NAMES)), *(named or (quaternion, NO_NAMES))
                )
            )
    return layouts


def is_counted_from_zero(table: Table, layout: QuaternionLayout) -> bool:
    """Whether the quaternion is called q0 to q3."""
    found = find_columns(table.first, _NUMBERED[:4])
    return found is not None and found[0] == layout.quaternion


def holds_poses(table: Table) -> bool:
    layouts = _quaternion_layouts(table) if table.width >= 8 else []
    is_named = any(layout.position_names and layout.quaternion_names for layout in layouts)
    has_rotations = any(_is_quaternion(table, layout.quaternion) for layout in layouts)
    return is_named or has_rotations or bool(_matrix_layout(table))


def layout_of(table: Table) -> QuaternionLayout | MatrixLayout:
    if matrix := _matrix_layout(table):
        return matrix
    layouts = _quaternion_layouts(table)
    if fitting := [layout for layout in layouts if _is_quaternion(table, layout.quaternion)]:
        return fitting[0]
    if find_columns(table.first, _ANGLES):
        raise table.first.error("has Euler angles, whose conventions vary; give qx qy qz qw")
    return layouts[0]  # reading it names the row and the fault
