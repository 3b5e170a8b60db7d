"""Writes a smaller copy of a map, tile by tile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from ..._base import Progress, silent
from ...errors import InputError, MapError
from ...maps import (
    CODEBOOK,
    DESCRIBED_LINES,
    POINTS,
    TILE_SIZE,
    VOCABULARY,
    Codebook,
    InvertedIndex,
    Landmarks,
    Map,
    NewLayer,
    NewTile,
    Vocabulary,
    concatenate_landmarks,
    pack_tile,
    quantizer_layer,
    split_into_tiles,
    train_codebook,
    train_vocabulary,
    write_layers,
)
from ..workers import workers_at
from .selection import by_integer_program, by_observation_count
from .summaries import summarized

_TRAINING_DESCRIPTORS = 40_000


@dataclass(frozen=True)
class Compression:
    keep: float = 0.33  # of each tile's landmarks and described lines
    max_landmarks: int = 320_000  # in a tile
    selection: Literal["ilp", "count"] = "count"
    time_limit_s: float = 30.0  # for each tile's integer program
    descriptor_share: float = 0.33
    code_bytes: int = 12
    tile_size: float = TILE_SIZE

    def __post_init__(self) -> None:
        if not (0 < self.keep <= 1 and 0 < self.descriptor_share <= 1):
            raise InputError("the shares to keep must be above 0 and at most 1")
        if not (
            1 <= self.code_bytes <= 64
            and min(self.max_landmarks, self.time_limit_s, self.tile_size) > 0
        ):
            raise InputError(
                "code bytes must be 1 to 64; budget, time limit and tile size must be positive"
            )


def _budget(settings: Compression, count: int) -> int:
    return min(math.ceil(settings.keep * count), settings.max_landmarks)


def _compressed_tile(
    settings: Compression, vocabulary: Vocabulary, task: tuple[str, Landmarks]
) -> NewTile:
    name, landmarks = task
    budget = _budget(settings, len(landmarks))
    if settings.selection == "ilp":
        rows = by_integer_program(landmarks, budget, settings.time_limit_s)
    else:
        rows = by_observation_count(landmarks, budget)
    kept = summarized(landmarks.select(rows), settings.descriptor_share)
    index = InvertedIndex.of(kept.descriptors, vocabulary)
    return NewTile(name, kept.positions, pack_tile(kept, index))


def _tiles(map_: Map, tile_size: float) -> Iterator[tuple[str, Landmarks]]:
    """At the map's own tile size, one tile is in memory at a time."""
    stored = ((name, map_.landmarks(name)) for name in map_.tile_names(POINTS))
    if tile_size == map_.attributes(POINTS)["tile_size"]:
        return stored
    whole = concatenate_landmarks([landmarks for _, landmarks in stored])
    return (
        (name, whole.select(rows)) for name, rows in split_into_tiles(whole.positions, tile_size)
    )


def _copied_layer(map_: Map, layer: str, keep: float) -> NewLayer:
    def tile(name: str) -> NewTile:
        arrays = map_.tile(layer, name)
        if layer == DESCRIBED_LINES:  # the sharpest lines, each with its middle descriptor
            rows = np.sort(
                np.argsort(np.trace(arrays["covariances"], axis1=1, axis2=2))[
                    : math.ceil(keep * len(arrays["ends"]))
                ]
            )
            arrays = {key: array[rows] for key, array in arrays.items()}
            arrays["descriptors"] = arrays["descriptors"][:, [arrays["descriptors"].shape[1] // 2]]
        return NewTile(name, map_.tile_bounds(layer, name), arrays)

    return NewLayer(map_.attributes(layer), map(tile, map_.tile_names(layer)))


def _quantizers(map_: Map, settings: Compression) -> tuple[Codebook, Vocabulary]:
    rng, count = np.random.default_rng(0), map_.count(POINTS)
    parts, sizes = [], []
    for _, tile in _tiles(map_, settings.tile_size):
        share = math.ceil(_TRAINING_DESCRIPTORS * len(tile) / count)
        parts.append(tile.descriptors[np.sort(rng.permutation(len(tile.descriptors))[:share])])
        kept = settings.descriptor_share * len(tile.descriptors) * _budget(settings, len(tile))
        sizes.append(math.ceil(kept / len(tile)))
    samples = np.concatenate(parts)
    codebook = train_codebook(samples, settings.code_bytes)
    return codebook, train_vocabulary(codebook, codebook.project(samples), sizes)


def compress_map(
    source: str | Path,
    path: str | Path,
    settings: Compression | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Map:
    """Clouds and bare lines are copied as they are. `scheduler` is a Dask cluster's address."""
    map_, path, settings = Map(source), Path(path), settings or Compression()
    if path.resolve() == map_.path.resolve():
        raise InputError(f"{path}: compressing loses detail, so write to another folder")
    if not map_.tile_names(POINTS) or CODEBOOK in map_.layers:
        raise MapError(f"{source}: has no uncompressed landmarks to compress")
    codebook, vocabulary = _quantizers(map_, settings)
    layers = {layer: _copied_layer(map_, layer, settings.keep) for layer in map_.layers}
    layers[CODEBOOK], layers[VOCABULARY] = quantizer_layer(codebook), quantizer_layer(vocabulary)
    with workers_at(scheduler) as workers:
        tiles = workers.map(
            partial(_compressed_tile, settings, vocabulary), _tiles(map_, settings.tile_size)
        )
        attributes = map_.attributes(POINTS) | {"tile_size": settings.tile_size}
        layers[POINTS] = NewLayer(attributes, progress(tiles, "Compressing tiles"))
        write_layers(path, layers, keep_others=False)
    return Map(path)
