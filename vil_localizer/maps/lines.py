"""The two line layers: bare lines, from a cloud or a file, and described lines, from images."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .store import NewLayer, NewTile
from .tiling import TILE_SIZE, split_into_tiles

LINES = "lines"
DESCRIBED_LINES = "described_lines"
LINE_DESCRIPTOR_NAME = "line-bands"


def line_layer(
    ends: Array, covariances: Array, attributes: dict[str, object], descriptors: Array | None = None
) -> NewLayer:
    """A line belongs to the tile of its middle. `descriptors` is (lines, views, bytes)."""
    arrays = {"ends": ends, "covariances": covariances}
    if descriptors is not None:
        arrays["descriptors"] = descriptors
    tiles = (
        NewTile(
            name, ends[rows].reshape(-1, 3), {key: array[rows] for key, array in arrays.items()}
        )
        for name, rows in split_into_tiles(ends.mean(axis=1), TILE_SIZE)
    )
    return NewLayer(attributes, tiles)


@dataclass(frozen=True, eq=False)
class DescribedLines:
    ends: Array
    covariances: Array
    descriptors: Array

    @classmethod
    def joined(cls, parts: "list[DescribedLines]") -> "DescribedLines":
        if not parts:
            return cls(
                np.empty((0, 2, 3)), np.empty((0, 3, 3), np.float32), np.empty((0, 3, 72), np.uint8)
            )
        return cls(*(np.concatenate([vars(part)[key] for part in parts]) for key in vars(parts[0])))

    def layer(self) -> NewLayer:
        return line_layer(
            self.ends, self.covariances, {"descriptor": LINE_DESCRIPTOR_NAME}, self.descriptors
        )
