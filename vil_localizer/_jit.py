"""The decorator that compiles and caches every numba kernel.

Numba's own cache watches only a kernel's file, so it runs stale code after a callee changed, and it
sets up the whole compiler just to load machine code. This one replaces it through numba's private
interface: setup.py bounds the version, and test/test_start.py tests each name that is relied on.
"""

import functools
import hashlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Every fast-math flag but those that assume away NaN and infinity, which the kernels test for.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_library(module_name: str) -> bool:
    """The versions of these are part of every key."""
    return module_name.partition(".")[0] in {"numpy", "numba", *sys.stdlib_module_names}


def _described(value: Any, names: tuple[str, ...] = ()) -> Any:
    """What a compiler can see of a value, with no path, line number or address in it."""
    if isinstance(value, numba.types.BaseTuple):
        return str(value), _described(getattr(value, "instance_class", None)), _described((*value,))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _described(value.co_consts)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return _described(type(value)), [_described(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, type):
        layout = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        return value.__module__, value.__qualname__, layout
    if isinstance(value, ModuleType):
        used = () if _is_library(value.__name__) else [n for n in names if n in vars(value)]
        rest = tuple(name for name in names if name not in used)
        return value.__name__, [_described(vars(value)[name], rest) for name in used]
    if hasattr(value, "py_func"):
        options = sorted(value.targetoptions.items())
        return _fingerprint(value.py_func), _described(tuple(options))
    if isinstance(value, FunctionType):
        is_library = _is_library(value.__module__)
        return (value.__module__, value.__name__) if is_library else _fingerprint(value)
    return repr(value)


_fingerprints: dict[FunctionType, str] = {}


def _fingerprint(function: FunctionType) -> str:
    """A digest of the function, and of every kernel, constant and named tuple that it reaches."""
    if function not in _fingerprints:
        _fingerprints[function] = name = f"{function.__module__}.{function.__qualname__}"
        names, scope = tuple(_names_in(function.__code__)), function.__globals__
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        own = _described((function.__code__, function.__defaults__, cells))
        reached = [_described(scope[each], names) for each in names if each in scope]
        _fingerprints[function] = _digest(name, own, reached)
    return _fingerprints[function]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "compiled code cannot be kept, so every start is slow; set NUMBA_CACHE_DIR to a writable "
        "folder"
    )


def cache_folder() -> Path:
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache / "vil_localizer")


class _ContentCache(NullCache):
    """Machine code, filed under all that it was compiled from. Checkouts can share the files."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @property
    def cache_path(self) -> str:
        return str(cache_folder() / self._dispatcher.py_func.__module__)

    def _file(self, signature: Any, codegen: Any) -> Any:
        versions = sys.version_info[:2], numba.__version__, np.__version__
        source = _described((self._dispatcher, *signature))
        digest = _digest(source, versions, codegen.magic_tuple())
        return IndexDataCacheFile(self.cache_path, f"{self._dispatcher.__name__}-{digest}", digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba holds its compiler's lock during this call."""
        try:
            payload = self._file(signature, context.codegen()).load("code")
        except OSError:
            return None
        if payload is None:
            return None
        rtsys.initialize(context)  # the allocator, which is all that loaded code needs
        return CompileResult._rebuild(context, *payload)

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        try:
            os.makedirs(self.cache_path, exist_ok=True)
            self._file(signature, result.codegen).save("code", result._reduce())
        except OSError:
            _warn_of_no_cache()


def _compiled(function: _Function, **options: bool) -> _Function:
    compile_ = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)
    dispatcher: Any = compile_(function)
    dispatcher._cache = _ContentCache(dispatcher)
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
