"""A map on disk, opened for reading."""

import hashlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from ..errors import MapError
from ..messages import Descriptor, Needs
from .cloud import CLOUD
from .compact import is_consistent, open_tile, unpack_positions, unpack_tile
from .index import INDEX_ARRAYS, InvertedIndex
from .indexed import IndexedLandmarks
from .lines import DESCRIBED_LINES, LINES
from .points import KEYFRAMES, NETWORK, POINTS, TRAJECTORY, Landmarks
from .store import read_manifest, read_tile
from .vocabulary import CODEBOOK, VOCABULARY, Codebook, Vocabulary

_COUNTED_ARRAY = {
    CODEBOOK: "centres",
    VOCABULARY: "words",
    NETWORK: "weights",
    KEYFRAMES: "poses",
    TRAJECTORY: "poses",
    LINES: "ends",
    DESCRIBED_LINES: "ends",
}


class Map:
    """Opening reads the manifest alone. A tile is checked and memory-mapped when asked for."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._manifest = read_manifest(self.path)
        self._bounds: dict[str, Array] = {}

    @property
    def layers(self) -> list[str]:
        return list(self._manifest.layers)

    @cached_property
    def needs(self) -> Needs:
        """What keyframes must carry for this map."""
        has = {
            layer: bool(self.tile_names(layer)) for layer in (POINTS, LINES, DESCRIBED_LINES, CLOUD)
        }
        digest = hashlib.sha256(self._manifest.model_dump_json().encode()).digest()
        return Needs(
            keypoints=has[POINTS],
            segments=has[LINES] or has[DESCRIBED_LINES],
            segment_descriptors=has[DESCRIBED_LINES],
            landmarks=has[CLOUD],
            bare_lines=has[LINES],
            map_id=int.from_bytes(digest[:6], "big"),
            descriptor=self._descriptor() if has[POINTS] else Needs.descriptor,
            network=self.network,
        )

    def _descriptor(self) -> Descriptor:
        name = self.attributes(POINTS)["descriptor"]
        if str(name).upper() not in Descriptor.__members__:
            raise MapError(
                f"{self.path}: has '{name}' descriptors, which this release cannot match; "
                f"upgrade it"
            )
        return Descriptor[name.upper()]

    @property
    def network(self) -> Array:
        """The weights of the network that made its descriptors; empty if none did."""
        if NETWORK not in self.layers:
            return np.empty(0, np.float32)
        return self.tile(NETWORK, "all")["weights"]

    @property
    def lacks_index(self) -> bool:
        """Whether its landmarks are indexed at each load, as in formats 1 and 2."""
        return bool(self.tile_names(POINTS)) and VOCABULARY not in self.layers

    def attributes(self, layer: str) -> dict[str, Any]:
        return dict(self._manifest.layers[layer].attributes)

    def tile_names(self, layer: str) -> list[str]:
        """Empty if the map has no such layer."""
        return list(self._manifest.layers[layer].tiles) if layer in self.layers else []

    def tiles_near(self, layer: str, position: Array, radius: float) -> list[str]:
        """The tiles with content within `radius` of (x, y) or (x, y, z), nearest first."""
        names = self.tile_names(layer)
        if not names:
            return []
        if layer not in self._bounds:
            self._bounds[layer] = np.array([self.tile_bounds(layer, name) for name in names])
        low, high = self._bounds[layer][:, :, : len(position)].transpose(1, 0, 2)
        distances = np.linalg.norm(np.clip(position, low, high) - position, axis=1)
        return [
            names[i] for i in np.argsort(distances, kind="stable")[: (distances <= radius).sum()]
        ]

    def tile(self, layer: str, name: str) -> dict[str, Array]:
        """A tile's read-only arrays, as docs/map-format.md lists them."""
        return read_tile(self.path, layer, name, self._manifest.layers[layer].tiles[name])

    def verify(self) -> None:
        """Check every tile now, rather than when it is first needed."""
        for layer in self.layers:
            for name in self.tile_names(layer):
                self.tile(layer, name)

    def tile_bounds(self, layer: str, name: str) -> Array:
        """The lowest and the highest corner."""
        tile = self._manifest.layers[layer].tiles[name]
        return np.array([tile.low, tile.high])

    @cached_property
    def codebook(self) -> Codebook | None:
        """Only a compressed map has one."""
        return Codebook(**self.tile(CODEBOOK, "all")) if CODEBOOK in self.layers else None

    @cached_property
    def _vocabulary(self) -> Vocabulary | None:
        return Vocabulary(**self.tile(VOCABULARY, "all")) if VOCABULARY in self.layers else None

    @property
    def descriptor_size(self) -> int:
        """The length of the point layer's descriptors, once unpacked."""
        if self.codebook is not None:
            return len(self.codebook.mean)
        return (
            next(iter(self._manifest.layers[POINTS].tiles.values())).arrays["descriptors"].shape[1]
        )

    def landmarks(self, name: str) -> Landmarks:
        """A tile of the point layer, unpacked if it is compressed."""
        arrays = self.tile(POINTS, name)
        if self.codebook is None:
            return self._plain(name, arrays)
        codes = self._compressed(name, arrays)
        codes = codes.codes[codes.entries()] if isinstance(codes, InvertedIndex) else codes
        return unpack_tile(arrays, codes, self.codebook)

    def indexed_landmarks(self, name: str) -> IndexedLandmarks:
        """A tile of the point layer, for a search. One that has no index is indexed now."""
        arrays = self.tile(POINTS, name)
        if self.codebook is not None:
            index = self._compressed(name, arrays)
            if not isinstance(index, InvertedIndex):
                index = InvertedIndex.of_older_codes(index, self.codebook)
            return open_tile(arrays, index)
        marks = self._plain(name, arrays)
        if arrays.keys().isdisjoint(INDEX_ARRAYS):
            return IndexedLandmarks.of(marks)
        index = self._stored_index(name, arrays, len(marks.descriptors), marks.descriptors)
        return IndexedLandmarks.of(marks, index)

    def _plain(self, name: str, arrays: dict[str, Array]) -> Landmarks:
        marks = Landmarks(**{key: x for key, x in arrays.items() if key not in INDEX_ARRAYS})
        self._check_tables(name, marks.is_consistent)
        return marks

    def _compressed(self, name: str, arrays: dict[str, Array]) -> InvertedIndex | Array:
        """A compressed tile's descriptors: its index, or in formats 1 and 2 the bare codes."""
        self._check_tables(name, is_consistent(arrays))
        if "codes" not in arrays:
            return self._stored_index(name, arrays, len(arrays["angles"]))
        self._check_tables(name, len(arrays["codes"]) == len(arrays["angles"]))
        return arrays["codes"]

    def _check_tables(self, name: str, do_fit: bool) -> None:
        if not do_fit:  # kernels index these with no checks
            raise MapError(f"{self.path}: the tables of {POINTS} tile {name} do not fit each other")

    def _stored_index(
        self, name: str, arrays: dict[str, Array], count: int, descriptors: Array | None = None
    ) -> InvertedIndex:
        vocabulary = self._vocabulary
        if (
            vocabulary is not None
            and vocabulary.is_consistent
            and len(vocabulary.mean) == self.descriptor_size
            and all(key in arrays for key in INDEX_ARRAYS)
        ):
            index = InvertedIndex(vocabulary, *(arrays[key] for key in INDEX_ARRAYS))
            if index.fits(count) and (descriptors is None or index.is_of(descriptors)):
                return index
        raise MapError(
            f"{self.path}: the index of {POINTS} tile {name} was not made for its descriptors or "
            f"for the map's vocabulary; copy or build the map again"
        )

    def count(self, layer: str) -> int:
        """How many landmarks, keyframes or other items the layer has."""
        tiles = self._manifest.layers[layer].tiles.values() if layer in self.layers else ()
        return sum(tile.arrays[_COUNTED_ARRAY.get(layer, "positions")].shape[0] for tile in tiles)

    def sample(self, layer: str, limit: int, skip_damaged: bool = False) -> Array:
        """At most about `limit` of a layer's positions, or of its lines' ends, for drawing."""
        step, key = self.count(layer) // limit + 1, _COUNTED_ARRAY.get(layer, "positions")
        parts = []
        for name in self.tile_names(layer):
            with suppress(*[MapError] * skip_damaged):
                tile = self.tile(layer, name)
                parts.append(
                    (unpack_positions(tile) if "box" in tile else tile[key])[::step].copy()
                )
        return np.concatenate(parts) if parts else np.empty((0, 2, 3) if key == "ends" else (0, 3))

    def drawing(self, limit: int) -> tuple[Array, Array]:
        """Points and line ends that show what can be read of the map."""
        lines = self.sample(LINES if LINES in self.layers else DESCRIBED_LINES, limit // 20, True)
        return np.concatenate(
            [self.sample(layer, limit // 2, True) for layer in (POINTS, CLOUD)]
        ), lines

    def summary(self) -> dict[str, Any]:
        """What `vil map info --json` prints."""
        layers = {}
        for name, layer in self._manifest.layers.items():
            if not (tiles := layer.tiles.values()) or name in (CODEBOOK, VOCABULARY, NETWORK):
                continue
            layers[name] = {
                "count": self.count(name),
                "tiles": len(tiles),
                "bytes": sum(array.size for tile in tiles for array in tile.arrays.values()),
                "low": np.min([tile.low for tile in tiles], axis=0).tolist(),
                "high": np.max([tile.high for tile in tiles], axis=0).tolist(),
                **layer.attributes,
            }
        tiles_of_all = [
            tile for layer in self._manifest.layers.values() for tile in layer.tiles.values()
        ]
        files = {x.sha256: x.size for tile in tiles_of_all for x in tile.arrays.values()}
        return {
            "format_version": self._manifest.version,
            "bytes": sum(files.values()),
            "compressed": CODEBOOK in self.layers,
            "layers": layers,
        }
