"""E57 files: scans in Cartesian or spherical coordinates, each with its pose."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import Array, require
from ...errors import InputError, VilError
from ...geometry import from_position_quaternion, transform_points
from .cloud import CHUNK_POINTS, Cloud, check_count, library_error

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ", "cartesianInvalidState")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation", "sphericalInvalidState")


def _pose(path: Path, scan: Any) -> Array:
    """By name: a structure's parts may stand in any order, and pye57 takes them as they come."""

    def parts(name: str, defaults: dict[str, float]) -> Array:
        if not (scan.isDefined("pose") and scan["pose"].isDefined(name)):
            return np.array(list(defaults.values()))
        return np.array([scan["pose"][name][key].value() for key in defaults], float)

    origin = dict.fromkeys("xyz", 0.0)
    xyzw = parts("rotation", origin | {"w": 1.0})
    if xyzw.any() and not abs(np.linalg.norm(xyzw) - 1) < 0.05:
        raise InputError(f"{path}: a scan's rotation is not a unit quaternion")
    # Some scanners write four zeros for no rotation.
    return from_position_quaternion(
        parts("translation", origin), xyzw if xyzw.any() else np.eye(4)[3]
    )


def _chunks(file: Any, header: Any) -> Iterator[Array]:
    """The scan's valid points, in its own frame."""
    names = _CARTESIAN if _CARTESIAN[0] in header.point_fields else _SPHERICAL
    fields = names if names[3] in header.point_fields else names[:3]
    values, buffers = file.make_buffers(fields, min(header.point_count, CHUNK_POINTS))
    reader = header.points.reader(buffers)
    try:
        while count := reader.read():
            a, b, c, *state = (values[field][:count] for field in fields)
            if names is _SPHERICAL:
                a, b, c = a * np.cos(c) * np.cos(b), a * np.cos(c) * np.sin(b), a * np.sin(c)
            points = np.column_stack([a, b, c])
            yield points[state[0] == 0] if state else points
    finally:
        reader.close()


def read_e57(path: Path) -> Cloud:
    pye57, parts = require("pye57", "clouds"), [np.empty((0, 3))]
    try:
        with pye57.E57(str(path)) as file:
            headers = [file.get_header(k) for k in range(file.scan_count)]
            check_count(path, sum(header.point_count for header in headers))
            for header in (each for each in headers if each.point_count):
                T_file_scan = _pose(path, header.node)
                parts += [transform_points(T_file_scan, part) for part in _chunks(file, header)]
            posed = sum(header.has_pose() for header in headers)
    except VilError:
        raise
    except Exception as error:
        raise library_error(path, "E57", error) from None
    scans = f"{len(headers)}, of which {posed} moved by a pose"
    return Cloud(np.concatenate(parts), [("format", "E57"), ("scans", scans)])
