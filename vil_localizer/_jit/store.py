"""Where compiled code is kept. Processes share the files, and a damaged one counts as missing."""

import contextlib
import fcntl
import functools
import logging
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile

INSTALLED = Path(__file__).parents[1] / "compiled-kernels"
_SPARE_PARENT = "/var/tmp"  # unlike /tmp, it outlasts a reboot
_PATIENCE_S = 60.0


def _usual_folder() -> Path:
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache / "vil_localizer")


def _spare_folder() -> Path:
    return Path(os.environ.get("TMPDIR") or _SPARE_PARENT, f"vil_localizer-{os.getuid()}")


def _is_private(folder: Path) -> bool:
    """The files are code, so no other user may have put them there."""
    try:
        status = folder.lstat()
    except OSError:
        return False
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _can_write(folder: Path, mode: int = 0o777) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(mode, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)


def readable_folders() -> Iterator[Path]:
    if os.environ.get("NUMBA_CACHE_DIR"):
        yield _usual_folder()
        return
    yield from (INSTALLED, _usual_folder())
    if _is_private(_spare_folder()):
        yield _spare_folder()


def writable_folder() -> Path | None:
    if _can_write(usual := _usual_folder()):
        return usual
    if os.environ.get("NUMBA_CACHE_DIR"):
        return None
    spare = _spare_folder()
    return spare if _can_write(spare, 0o700) and _is_private(spare) else None


def read(folder: Path, name: str) -> Any:
    try:
        checksum, record = IndexDataCacheFile(str(folder), name, "")._load_data(name)
        return record if checksum == zlib.crc32(record.code) else None
    except Exception:  # decoding a damaged file can raise anything
        return None


def write(folder: Path, name: str, record: Any) -> None:
    """The file appears whole or not at all."""
    IndexDataCacheFile(str(folder), name, "")._save_data(name, (zlib.crc32(record.code), record))


def load(name: str) -> Any:
    return next(filter(None, (read(folder, name) for folder in readable_folders())), None)


def folder_of(name: str) -> Path | None:
    return next((folder for folder in readable_folders() if read(folder, name)), None)


def save(name: str, record: Any) -> None:
    with contextlib.suppress(OSError):
        if folder := writable_folder():
            write(folder, name, record)
            return
    _warn_of_no_cache()


def install(records: dict[str, Any]) -> Path:
    INSTALLED.mkdir(exist_ok=True)
    for name, record in records.items():
        write(INSTALLED, name, record)
    for path in INSTALLED.iterdir():
        if path.name not in records:
            path.unlink(missing_ok=True)
    return INSTALLED


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "compiled code cannot be kept, so every start is slow; set NUMBA_CACHE_DIR to a writable "
        "folder"
    )


@contextlib.contextmanager
def turn_to_compile(name: str) -> Iterator[None]:
    """Wait while another process compiles the same. This only saves work, so it may fail."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if folder := writable_folder():
                path = folder / f"{name}.lock"
                lock = stack.enter_context(path.open("w"))
                stack.callback(_remove, path)
                _acquire(lock)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _acquire(lock: Any) -> None:
    deadline = time.monotonic() + _PATIENCE_S  # the other may have been suspended
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.02)
