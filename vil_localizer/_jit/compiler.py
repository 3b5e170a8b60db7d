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
_SCRATCH_PARENTS = (None, "/dev/shm")  # a read-only container has only the second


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
                _loaded[name] = _through_cache(function, types, name, files)
            else:
                _announce()
                with store.turn_to_compile(name):
                    _loaded[name] = _through_cache(function, types, name, store.load(name))
        return _loaded[name].code


def _through_cache(
    function: FunctionType, types: tuple[Any, ...], name: str, files: store.Files
) -> _Loaded:
    """Numba compiles if it cannot use `files`."""
    with _scratch_cache() as scratch:
        source = _undated(function, scratch) if scratch else function
        dispatcher = numba.njit(source, cache=bool(scratch), nogil=True, **OPTIONS)
        folder = scratch and Path(dispatcher.stats.cache_path)
        if folder:
            for file_name, content in files.items():
                (folder / file_name).write_bytes(content)
        try:
            with _no_collections():
                code = dispatcher.compile(types)
        except numba.NumbaError:
            numba.njit(function, **OPTIONS).compile(types)  # fails too, and quotes the true source
            raise
        if not dispatcher.stats.cache_hits:
            _announce()
            compiled_here.append(name)
            files = {path.name: path.read_bytes() for path in folder.iterdir()} if folder else {}
            store.save(name, files)
    return _Loaded(code, dispatcher, files)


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
def _scratch_cache() -> Iterator[Path | None]:
    """Points numba's cache at an empty folder. Yields None if none can be made."""
    with contextlib.ExitStack() as stack:
        for parent in _SCRATCH_PARENTS:
            with contextlib.suppress(OSError):
                folder = stack.enter_context(tempfile.TemporaryDirectory("-kernel", dir=parent))
                break
        else:
            yield None
            return
        stack.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
        numba.config.CACHE_DIR = folder
        yield Path(folder)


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
