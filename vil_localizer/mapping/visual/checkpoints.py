"""Keeps finished stages of a build beside the map, so that an interrupted build can resume."""

import hashlib
import logging
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ... import __version__
from ..._base import Array

_log = logging.getLogger(__name__)
_LAYOUT = 2  # of the stages' arrays; what was kept in another is not resumed from
Arrays = dict[str, Array]


def fingerprint(*inputs: object) -> str:
    digest = hashlib.sha256(f"{__version__} {_LAYOUT}".encode())
    for item in inputs:
        digest.update(
            np.ascontiguousarray(item).data if isinstance(item, np.ndarray) else repr(item).encode()
        )
    return digest.hexdigest()[:24]


def file_states(path: Path) -> list[tuple[str, int, int]]:
    """Enough to notice that a recording has changed, without reading its images."""
    files = (
        [path]
        if path.is_file()
        else [f for depth in range(3) for f in sorted(path.glob("*/" * depth + "*"))]
    )
    return [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


class Checkpoints:
    """With no map path, nothing is kept."""

    def __init__(self, map_path: Path | None = None) -> None:
        self._folder = map_path and map_path.resolve().with_name(
            f"{map_path.resolve().name}.unfinished"
        )

    def stage(self, name: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """`key` is a fingerprint of everything that the stage depends on."""
        if self._folder is None:
            return compute()
        file = self._folder / f"{name}-{key}.npz"
        try:
            with np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            pass  # not finished before, or cut short while it was being saved
        arrays = compute()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(file, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            _log.warning(
                "%s: cannot be written (%s); this build cannot resume", file, error.strerror
            )
        return arrays

    def clear(self) -> None:
        if self._folder is not None and self._folder.is_dir():
            for file in self._folder.glob(f"*-{'?' * 24}.npz"):
                file.unlink()
            if not any(self._folder.iterdir()):
                self._folder.rmdir()
