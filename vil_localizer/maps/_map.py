"""A map on disk, opened for reading."""

from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ._cloud import CLOUD
from ._lines import DESCRIBED_LINES, LINES
from ._points import KEYFRAMES, POINTS, TRAJECTORY
from ._store import read_manifest, read_tile

_COUNTED_ARRAY = {KEYFRAMES: "poses", TRAJECTORY: "poses", LINES: "ends", DESCRIBED_LINES: "ends"}


class Map:
    """Opening reads the manifest alone. A tile is checked and memory-mapped when asked for."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._manifest = read_manifest(self.path)

    @property
    def layers(self) -> list[str]:
        return list(self._manifest.layers)

    def attributes(self, layer: str) -> dict[str, Any]:
        return dict(self._manifest.layers[layer].attributes)

    def tile_names(self, layer: str) -> list[str]:
        """Empty if the map has no such layer."""
        return list(self._manifest.layers[layer].tiles) if layer in self.layers else []

    def tiles_near(self, layer: str, position: Array, radius: float) -> list[str]:
        """The tiles with content within `radius` of a position, nearest first."""
        names = self.tile_names(layer)
        if not names:
            return []
        tiles = self._manifest.layers[layer].tiles.values()
        nearest = np.clip(position, [t.low for t in tiles], [t.high for t in tiles])
        distances = np.linalg.norm(nearest - position, axis=1)
        return [names[i] for i in np.argsort(distances, kind="stable") if distances[i] <= radius]

    def tile(self, layer: str, name: str) -> dict[str, Array]:
        """A tile's read-only arrays, as docs/map-format.md lists them."""
        return read_tile(self.path, layer, name, self._manifest.layers[layer].tiles[name])

    def count(self, layer: str) -> int:
        """How many landmarks, keyframes or other items the layer has."""
        tiles = self._manifest.layers[layer].tiles.values() if layer in self.layers else ()
        return sum(tile.arrays[_COUNTED_ARRAY.get(layer, "positions")].shape[0] for tile in tiles)

    def sample(self, layer: str, limit: int) -> Array:
        """At most about `limit` of a layer's positions, or of its lines' ends, for drawing."""
        step, key = self.count(layer) // limit + 1, _COUNTED_ARRAY.get(layer, "positions")
        parts = [self.tile(layer, name)[key][::step] for name in self.tile_names(layer)]
        return np.concatenate(parts) if parts else np.empty((0, 2, 3) if key == "ends" else (0, 3))

    def drawing(self, limit: int) -> tuple[Array, Array]:
        """Points and line ends that show the map."""
        lines = self.sample(LINES if LINES in self.layers else DESCRIBED_LINES, limit // 20)
        return np.concatenate([self.sample(layer, limit // 2) for layer in (POINTS, CLOUD)]), lines

    def summary(self) -> dict[str, Any]:
        """What `vil map info --json` prints."""
        layers = {}
        for name, layer in self._manifest.layers.items():
            if not (tiles := layer.tiles.values()):
                continue
            layers[name] = {
                "count": self.count(name),
                "tiles": len(tiles),
                "bytes": sum(array.size for tile in tiles for array in tile.arrays.values()),
                "low": np.min([tile.low for tile in tiles], axis=0).tolist(),
                "high": np.max([tile.high for tile in tiles], axis=0).tolist(),
                **layer.attributes,
            }
        total = sum(layer["bytes"] for layer in layers.values())
        return {"format_version": self._manifest.version, "bytes": total, "layers": layers}
