"""Recognizes the format of a point cloud."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ..tables import Facts
from .cloud import FARTHEST_M, Cloud
from .colmap_points import read_colmap_binary
from .e57 import read_e57
from .las import read_las
from .pcd import read_pcd
from .ply import read_ply
from .point_table import read_point_table

_log = logging.getLogger(__name__)
_Reader = Callable[[Path], Cloud]
_BY_FIRST_BYTES: dict[bytes, _Reader] = {
    b"ply\n": read_ply,
    b"ply\r": read_ply,
    b"# .PCD": read_pcd,
    b"LASF": read_las,
    b"ASTM-E57": read_e57,
}
_BY_SUFFIX: dict[str, _Reader] = {
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".e57": read_e57,
    **dict.fromkeys([".las", ".laz"], read_las),
    **dict.fromkeys([".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc"], read_point_table),
}
_ANY_TABLE = (".txt", ".csv", ".tsv", ".dat")


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _reader_of(path: Path) -> _Reader | None:
    if path.suffix.lower() == ".bin" and "points3d" in path.name.lower():
        return read_colmap_binary
    head = _first_bytes(path)
    by_content = (reader for start, reader in _BY_FIRST_BYTES.items() if head.startswith(start))
    return next(by_content, _BY_SUFFIX.get(path.suffix.lower()))


def is_cloud_file(path: Path) -> bool:
    """Whether its name or its first bytes say so. Any table may hold a cloud too."""
    return _reader_of(path) is not None or path.name.lower() == "points3d.txt"


def _read(path: Path) -> Cloud:
    reader = _reader_of(path) or (read_point_table if path.suffix.lower() in _ANY_TABLE else None)
    if reader is None:
        raise InputError(f"{path}: not a PLY, PCD, LAS, LAZ, E57, PTS, XYZ or points3D file")
    cloud = reader(path) if _first_bytes(path) else Cloud(np.empty((0, 3)), [])
    is_near = (np.abs(cloud.points) < FARTHEST_M).all(axis=1)
    if not is_near.any():
        raise InputError(f"{path}: the cloud has no points")
    if is_near.all():
        return cloud
    if far := np.isfinite(cloud.points[~is_near]).all(axis=1).sum():
        _log.warning("%s: left out %d points that are over %g m away", path, far, FARTHEST_M)
    dropped = ("left out", f"{np.count_nonzero(~is_near):,} points with no finite place")
    return Cloud(cloud.points[is_near], [*cloud.facts, dropped])


def read_cloud(path: str | Path) -> Array:
    """(n, 3) positions in metres. Points that are not finite, as for no return, are left out."""
    return _read(Path(path)).points


def describe_cloud(path: Path) -> Facts:
    cloud = _read(path)
    ends = zip("xyz", cloud.points.min(axis=0), cloud.points.max(axis=0), strict=True)
    box = ", ".join(f"{axis} {low:.3f} to {high:.3f}" for axis, low, high in ends)
    count = f"{len(cloud.points):,}"
    return [("file", "point cloud"), *cloud.facts, ("points", count), ("box", f"{box} m")]
