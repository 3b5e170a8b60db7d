"""Loads a kernel's machine code from numba's cache, or has numba compile it.

Numba's cache watches only a kernel's own file, trusts what it reads, and needs a writable folder.
So it gets a scratch folder, filled from a checked archive that is named after the kernel and all
that it calls.
"""

import contextlib
import functools
import gc
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba

from . import store
from .fingerprint import name_of

OPTIONS = {
    "error_model": "numpy",
    # Every flag but those that assume away NaN and infinity, which the kernels test for.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}
_SCRATCH_PARENTS = ("/dev/shm", None)  # the first is quicker, and a read-only container has it too


class _Loaded(NamedTuple):
    code: Callable[..., Any]
    dispatcher: Any  # owns the code
    files: store.Files  # in which numba's cache keeps it


compiled_here: list[str] = []  # the names of what this process had to compile
_loaded: dict[str, _Loaded] = {}
_listeners: list[Callable[[], None]] = []
_lock = threading.RLock()


def compiled(function: FunctionType, types: tuple[Any, ...]) -> Callable[..., Any]:
    """The machine code for arguments of these numba types. It does not check their types."""
    with _lock:
        name = name_of(function, types, OPTIONS)
        if name not in _loaded:
            if files := store.load(name):
                _loaded[name] = _load_or_compile(function, types, name, files)
            else:
                _announce()
                with store.turn_to_compile(name):
                    _loaded[name] = _load_or_compile(function, types, name, store.load(name))
        return _loaded[name].code


def _load_or_compile(
    function: FunctionType, types: tuple[Any, ...], name: str, files: store.Files
) -> _Loaded:
    """Numba compiles if it cannot use `files`."""
    for parent in _SCRATCH_PARENTS:
        # The folder may be full. An error in the kernel recurs below, with its true source.
        with contextlib.suppress(OSError, numba.NumbaError), _scratch_cache(parent) as scratch:
            loaded = _through_cache(_undated(function, scratch), types, files)
            break
    else:
        loaded = _built(numba.njit(function, nogil=True, **OPTIONS), types)
    if not loaded.dispatcher.stats.cache_hits:
        _announce()
        compiled_here.append(name)
        store.save(name, loaded.files)
    return loaded


def _through_cache(function: FunctionType, types: tuple[Any, ...], files: store.Files) -> _Loaded:
    dispatcher = numba.njit(function, cache=True, nogil=True, **OPTIONS)
    folder = Path(dispatcher.stats.cache_path)
    for file_name, content in files.items():
        (folder / file_name).write_bytes(content)
    loaded = _built(dispatcher, types)
    return loaded._replace(files={path.name: path.read_bytes() for path in folder.iterdir()})


def _built(dispatcher: Any, types: tuple[Any, ...]) -> _Loaded:
    with _no_collections():
        return _Loaded(dispatcher.compile(types), dispatcher, {})


def _undated(function: FunctionType, folder: Path) -> FunctionType:
    """A copy that claims to come from an empty file, which never changes.

    Numba discards its cache when a source file's date changes, as it does in a container's image.
    """
    (path := folder / "kernel.py").touch()
    os.utime(path, (0, 0))
    code = function.__code__.replace(co_filename=str(path), co_firstlineno=1)
    copy = FunctionType(code, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = function.__qualname__
    return copy


@contextlib.contextmanager
def _scratch_cache(parent: str | None) -> Iterator[Path]:
    """Points numba's cache at an empty folder."""
    usual = numba.config.CACHE_DIR
    with tempfile.TemporaryDirectory("-kernel", dir=parent) as folder:
        numba.config.CACHE_DIR = folder
        try:
            yield Path(folder)
        finally:
            numba.config.CACHE_DIR = usual


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """The garbage collector would walk the compiler's many objects again and again."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@contextlib.contextmanager
def before_first_compile(listener: Callable[[], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        if listener in _listeners:
            _listeners.remove(listener)


def _announce() -> None:
    _say_compiling()
    while _listeners:
        _listeners.pop()()


@functools.cache
def _say_compiling() -> None:
    """Once in a process."""
    print("Compiling for this machine, which only the first start does...", file=sys.stderr)


def folders_of_loaded() -> list[Path | None]:
    """Where the next start will find what this process has loaded; None stands for nowhere."""
    return list(dict.fromkeys(map(store.folder_of, _loaded)))


def install_loaded() -> Path:
    """Keep what this process has loaded beside the package, in place of what was there."""
    return store.install({name: each.files for name, each in _loaded.items()})
