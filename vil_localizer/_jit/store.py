"""Where compiled code is kept. Processes share the files, and a damaged one counts as missing."""

import contextlib
import fcntl
import functools
import logging
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Files = dict[str, bytes]  # those of numba's cache for one kernel, by their names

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


def read(folder: Path, name: str) -> Files:
    """Empty if the archive is missing, or fails its checksums."""
    try:
        with zipfile.ZipFile(folder / name) as archive:
            return {Path(each).name: archive.read(each) for each in archive.namelist()}
    except Exception:  # decoding a damaged file can raise anything
        return {}


def write(folder: Path, name: str, files: Files) -> None:
    """The archive appears whole or not at all."""
    partial = folder / f"{name}.{uuid.uuid4().hex}.partial"
    try:
        with zipfile.ZipFile(partial, "w") as archive:
            for file_name, content in files.items():
                archive.writestr(file_name, content)
        partial.replace(folder / name)
    finally:
        _remove(partial)


def load(name: str) -> Files:
    return next(filter(None, (read(folder, name) for folder in readable_folders())), {})


def folder_of(name: str) -> Path | None:
    return next((folder for folder in readable_folders() if read(folder, name)), None)


def save(name: str, files: Files) -> None:
    with contextlib.suppress(OSError):
        if files and (folder := writable_folder()):
            write(folder, name, files)
            return
    _warn_of_no_cache()


def install(records: dict[str, Files]) -> Path:
    INSTALLED.mkdir(exist_ok=True)
    for name, files in records.items():
        write(INSTALLED, name, files)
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
