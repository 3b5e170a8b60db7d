"""Writes points and lines as binary PLY."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._base import Array

_VERTEX = np.dtype([("place", "<f8", 3), ("colour", "u1", 3)])
_HEADER = """ply
format binary_little_endian 1.0
element vertex {}
property double x
property double y
property double z
property uchar red
property uchar green
property uchar blue
element edge {}
property int vertex1
property int vertex2
end_header
"""


def write_ply(path: Path, groups: Sequence[tuple[Array, tuple[int, int, int]]]) -> None:
    """Each group is (n, 3) points or (n, 2, 3) lines, and their colour."""
    vertices, edges, count = [], [np.empty(0, "<i4")], 0
    for places, colour in groups:
        vertices.append(np.empty(places.size // 3, _VERTEX))
        vertices[-1]["place"], vertices[-1]["colour"] = places.reshape(-1, 3), colour
        if places.ndim == 3:
            edges.append(np.arange(count, count + len(vertices[-1]), dtype="<i4"))
        count += len(vertices[-1])
    with path.open("wb") as file:
        file.write(_HEADER.format(count, sum(map(len, edges)) // 2).encode())
        file.writelines(part.tobytes() for part in (*vertices, *edges))
