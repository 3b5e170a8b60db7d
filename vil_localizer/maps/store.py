"""The map format: a manifest that names layers, their tiles, and one .npy file for each array.

Array files are named by their checksum and never change. A write adds files and then replaces the
manifest in one rename, so a reader or a crash sees the old map or the new one.
"""

import fcntl
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from .._base import Array
from ..errors import MapError

FORMAT_VERSION = 3
_FORMAT_NAME = "vil_localizer map"
_MANIFEST = "map.json"
_ARRAYS = "arrays"
_LOCK = ".lock"
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.npy(\.partial)?")


class ArrayEntry(BaseModel):
    sha256: str = Field(pattern=r"^[0-9a-f]{64}$")
    size: int
    shape: list[int]


class TileEntry(BaseModel):
    low: tuple[float, float, float]
    high: tuple[float, float, float]
    arrays: dict[str, ArrayEntry]


class LayerEntry(BaseModel):
    attributes: dict[str, Any]
    tiles: dict[str, TileEntry]


class Manifest(BaseModel):
    format: str = _FORMAT_NAME
    version: int = FORMAT_VERSION
    layers: dict[str, LayerEntry] = {}


@dataclass(frozen=True)
class NewTile:
    name: str
    places: Array  # (n, 3) points whose bounding box is the tile's
    arrays: Mapping[str, Array]


@dataclass(frozen=True)
class NewLayer:
    attributes: dict[str, Any]
    tiles: Iterable[NewTile]


def _checksum(layers: Any) -> str:
    """Of the content, so that an editor's line endings or indentation do not matter."""
    return hashlib.sha256(json.dumps(layers, sort_keys=True).encode()).hexdigest()


def _oldest_version(manifest: Manifest) -> int:
    """A map that uses nothing new stays open to older releases."""
    if "vocabulary" in manifest.layers:
        return 3
    points = manifest.layers["points"].attributes if "points" in manifest.layers else {}
    return 2 if points.get("descriptor", "rootsift") != "rootsift" or "limits" in points else 1


def _manifest_text(manifest: Manifest) -> str:
    content = json.loads(manifest.model_dump_json()) | {"version": _oldest_version(manifest)}
    return json.dumps(content | {"sha256": _checksum(content["layers"])}, indent=1)


def read_manifest(path: Path) -> Manifest:
    file = path / _MANIFEST
    if not file.is_file():
        cause = f"not a map (it has no {_MANIFEST})" if path.exists() else "no such map"
        raise MapError(f"{path}: {cause}; make one with `vil map build`")
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != _FORMAT_NAME:
            raise MapError(f"{file}: not a vil_localizer map")
        if content["version"] > FORMAT_VERSION:
            raise MapError(
                f"{path}: map format {content['version']} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade vil_localizer"
            )
        if content.get("sha256") not in (None, _checksum(content["layers"])):
            raise MapError(f"{file}: fails its checksum; copy or build the map again")
        return Manifest.model_validate(content)
    except OSError as error:
        raise MapError(f"{file}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError, ValidationError):
        raise MapError(f"{file}: damaged or cut short; copy or build the map again") from None


def read_tile(path: Path, layer: str, name: str, entry: TileEntry) -> dict[str, Array]:
    """Memory-map a tile's arrays after checking them."""
    arrays = {}
    for key, array in entry.arrays.items():
        file = path / _ARRAYS / f"{array.sha256}.npy"
        place = f"{path}: tile {name} of layer '{layer}'"
        try:
            if file.stat().st_size != array.size:
                raise MapError(f"{place} is cut short ({key}); copy the map again")
            if hashlib.sha256(np.memmap(file, mode="r").data).hexdigest() != array.sha256:
                raise MapError(f"{place} is damaged ({key} fails its checksum); copy the map again")
            arrays[key] = np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise MapError(f"{place} cannot be read ({key}: {cause}); copy the map again") from None
    return arrays


def _write_file(path: Path, content: bytes | memoryview) -> None:
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _write_tile(path: Path, tile: NewTile) -> TileEntry:
    entries = {}
    for key, array in tile.arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        content = buffer.getbuffer()
        checksum = hashlib.sha256(content).hexdigest()
        _write_file(path / _ARRAYS / f"{checksum}.npy", content)
        entries[key] = ArrayEntry(sha256=checksum, size=len(content), shape=list(array.shape))
    low, high = tile.places.min(axis=0).tolist(), tile.places.max(axis=0).tolist()
    return TileEntry(low=low, high=high, arrays=entries)


def _current_manifest(path: Path) -> Manifest:
    return read_manifest(path) if (path / _MANIFEST).exists() else Manifest()


def _remove_unnamed_arrays(path: Path) -> None:
    named = {
        f"{array.sha256}.npy"
        for layer in _current_manifest(path).layers.values()
        for tile in layer.tiles.values()
        for array in tile.arrays.values()
    }
    for file in (path / _ARRAYS).iterdir():
        if file.name not in named and _OWN_FILE.fullmatch(file.name):
            file.unlink()


def check_writable(path: Path) -> None:
    """Refuse a place that holds anything but a map that this release can read."""
    if (path / _MANIFEST).exists():
        read_manifest(path)
    elif path.is_file() or (path.is_dir() and not (path / _LOCK).exists() and any(path.iterdir())):
        raise MapError(f"{path}: exists and is not a map; choose a new or empty folder")


@contextmanager
def _sole_writer(path: Path) -> Iterator[None]:
    path.mkdir(parents=True, exist_ok=True)
    with (path / _LOCK).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (path / _ARRAYS).mkdir(exist_ok=True)
        try:
            yield
        finally:
            _remove_unnamed_arrays(path)


def write_layers(
    path: Path, layers: Mapping[str, NewLayer | None], keep_others: bool = True
) -> None:
    """Add, replace or (with None) remove these layers in one step. A missing map is created."""
    check_writable(path)
    try:
        with _sole_writer(path):
            manifest = _current_manifest(path) if keep_others else Manifest()
            for name, layer in layers.items():
                if layer is None:
                    manifest.layers.pop(name, None)
                    continue
                tiles = {tile.name: _write_tile(path, tile) for tile in layer.tiles}
                manifest.layers[name] = LayerEntry(attributes=layer.attributes, tiles=tiles)
            _sync_folder(path / _ARRAYS)
            _write_file(path / _MANIFEST, _manifest_text(manifest).encode())
            _sync_folder(path)
    except OSError as error:
        raise MapError(f"{path}: cannot be written: {error.strerror}; it is unchanged") from None
