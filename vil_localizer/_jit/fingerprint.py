"""Names compiled code after all that it was compiled from, so that checkouts can share it."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np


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
        return _described_tuple_type(value)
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
        return _fingerprint(value.py_func), sorted(getattr(value, "options", ()))
    if isinstance(value, FunctionType):
        is_library = _is_library(value.__module__)
        return (value.__module__, value.__name__) if is_library else _fingerprint(value)
    return repr(value)


@functools.cache
def _described_tuple_type(type_: Any) -> str:
    layout = _described(getattr(type_, "instance_class", None))
    return _digest(str(type_), layout, _described((*type_,)))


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
def _toolchain() -> str:
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    config = numba.config
    settings = config.OPT, config.BOUNDSCHECK, config.CPU_NAME, config.CPU_FEATURES
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list the features of every processor
        processor.append(llvm.get_host_cpu_features().flatten())
    return _digest(versions, settings, tuple(processor))


def name_of(function: Any, argument_types: tuple[Any, ...], options: dict[str, Any]) -> str:
    reached = _described((function, argument_types, *options.items()))
    return f"{function.__name__}-{_digest(reached, _toolchain())}.zip"
