"""The decorator that compiles and caches every numba kernel."""

import functools
import hashlib
import inspect
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ROOT = Path(__file__).parent
_GEOMETRY = _ROOT / "geometry"
# Every fast-math flag but those that assume away NaN and infinity, which the kernels test for.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def _package_of(function: Callable[..., Any]) -> Path:
    """The top package that holds it: kernels call each other across its subpackages."""
    folder = Path(inspect.getfile(function)).parent
    return next((each for each in (folder, *folder.parents) if each.parent == _ROOT), folder)


@functools.cache
def _cache_folder(package: Path) -> str:
    """Name the cache after every source that a kernel may inline.

    Numba checks only a kernel's own file, and would run stale code after a callee changed.
    """
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for path in sorted({*package.rglob("*.py"), *_GEOMETRY.rglob("*.py")}):
        source = path.read_bytes()
        if b"_jit import" in source:
            digest.update(source)
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache / "vil_localizer")
    return str(root / f"{package.name}-{digest.hexdigest()[:16]}")


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "compiled code cannot be kept, so every start is slow; set NUMBA_CACHE_DIR to a writable "
        "folder"
    )


class _QuickCache:
    """Numba's cache, less two steps that would be half of a node's start.

    It is opened only for kernels that are called. It loads machine code without first setting up
    the compiler, which imports SciPy and much more; on a miss, compiling still does that.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _cache(self) -> Any:
        settings: Any = numba.config
        previous = settings.CACHE_DIR
        folder = settings.CACHE_DIR = _cache_folder(_package_of(self._function))
        try:
            with suppress(RuntimeError):  # numba found nowhere to write
                cache = FunctionCache(self._function)
                if cache.cache_path.startswith(folder):  # its fallbacks could hold stale code
                    return cache
        finally:
            settings.CACHE_DIR = previous
        _warn_of_no_cache()
        return NullCache()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba holds its compiler's lock during this call."""
        rtsys.initialize(context)  # the allocator, which is all that loaded code needs
        context.refresh = lambda: None
        try:
            return self._cache.load_overload(signature, context)
        finally:
            vars(context).pop("refresh", None)


def _compiled(function: _Function, **options: bool) -> _Function:
    compile_ = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)
    dispatcher: Any = compile_(function)
    dispatcher._cache = _QuickCache(function)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    return _compiled(function, _nrt=True)


def light_kernel(function: _Function) -> _Function:
    """A kernel that neither makes nor returns arrays, and so need not count references to them.

    In a small function that is given a tuple of arrays, the counting is most of the cost.
    """
    return _compiled(function, _nrt=False)


# Numba compiles a kernel anew for each literal integer that it is given; this hides the literal.
plain_int = cast(Callable[[int], int], np.int64)
