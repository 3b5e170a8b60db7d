"""The two line layers: bare lines, from a cloud or a file, and described lines, from images."""

from .._types import Array
from ._store import NewLayer, NewTile
from ._tiling import TILE_SIZE, split_into_tiles

LINES = "lines"
DESCRIBED_LINES = "described_lines"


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
