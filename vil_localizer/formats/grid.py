"""Occupancy grids as Nav2's map_server reads them: a PGM picture, and a YAML file about it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from .._base import Array

_OCCUPIED, _UNKNOWN, _FREE = 0, 205, 254
# The server's occupancy is 1 - shade / 255, or 0.1961 for unknown. The usual 0.25 would free it.
_THRESHOLDS = {"occupied_thresh": 0.65, "free_thresh": 0.196}


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """Cell [row, column] spans from `origin` + `resolution` * (column, row). Others are unknown."""

    origin: Array
    resolution: float
    occupied: Array
    free: Array
    floor_z: float  # the median, where the floor slopes


def write_grid(path: Path, grid: OccupancyGrid) -> tuple[Path, Path]:
    """Writes and returns the YAML file and the picture, both named as `path`."""
    description = path if path.suffix.lower() != ".pgm" else path.with_suffix(".yaml")
    picture = path if path.suffix.lower() == ".pgm" else path.with_suffix(".pgm")
    rows, columns = grid.free.shape
    shades = np.full((rows, columns), _UNKNOWN, np.uint8)
    shades[grid.free], shades[grid.occupied] = _FREE, _OCCUPIED
    header = f"P5\n{columns} {rows}\n255\n"
    picture.write_bytes(header.encode() + shades[::-1].tobytes())  # the top row has the largest y
    content = {
        "image": picture.name,
        "mode": "trinary",
        "resolution": float(grid.resolution),
        "origin": [*(round(float(value), 6) for value in grid.origin), 0.0],
        "negate": 0,
        **_THRESHOLDS,
    }
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    description.write_text(text, encoding="utf-8")
    return description, picture
