"""Makes a function callable as machine code, both from Python and from other kernels."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from .._base import Array
from .compiler import OPTIONS, compiled

ReadOnly = Annotated[Array, "read-only"]
"""Marks a parameter that may be a large mapped file. Other read-only arguments are copied."""

_SCALARS = (float, int, np.number, np.bool_, type(None))
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on the first call with each set of types, and keep the machine code on disk."""
    return _kernel(function, OPTIONS)


def light_kernel(function: _Function) -> _Function:
    """A kernel for a hot loop. Its machine code is inlined into the kernels that call it.

    Numba counts references to a kernel's arrays, atomically, unless the kernel makes no real call.
    """
    return _kernel(function, {**OPTIONS, "forceinline": True})


def inline_kernel(function: _Function) -> _Function:
    """A step that only kernels call, and whose source numba pastes into them.

    Numba optimizes all of a kernel's callees again with it, so each level of a deep tree of
    kernels costs as much to compile as all the levels below. An inline kernel is no level.
    """
    return cast(_Function, numba.njit(function, inline="always", **OPTIONS))


def _kernel(function: _Function, options: dict[str, Any]) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    by_kinds: dict[tuple[Any, ...], Callable[..., Any]] = {}
    count = function.__code__.co_argcount

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != count:
            bound = inspect.signature(function).bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        if (entry := by_kinds.get(kinds := _kinds(arguments))) is None:
            entry = by_kinds[kinds] = _entry(function, arguments)
        return entry(*arguments)

    # As an overload, a kernel that only kernels call needs no wrapper for Python, and is not
    # compiled anew for each literal number that it is given.
    overload(call, jit_options=options, strict=False)(lambda *_, **__: function)
    call.py_func, call.options = function, options  # type: ignore[attr-defined]
    return cast(_Function, call)


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Tells apart all values that `numba.typeof` does, in a small part of its time."""
    return tuple(
        [
            (value.dtype, value.ndim, value.flags.num)
            if isinstance(value, np.ndarray)
            else (type(value), _kinds(value))
            if isinstance(value, tuple)
            else type(value)
            if isinstance(value, _SCALARS)
            else numba.typeof(value)
            for value in values
        ]
    )


def _entry(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """To numba a read-only array is another type, which must not compile the kernel again."""
    parameters = inspect.signature(function).parameters.values()
    marked = [parameter.annotation is ReadOnly for parameter in parameters]

    def prepared(values: tuple[Any, ...]) -> list[Any]:
        return [
            each if mark else _writable(each) for each, mark in zip(values, marked, strict=True)
        ]

    values = prepared(arguments)
    types = [
        numba.typeof(each).copy(readonly=True) if mark else numba.typeof(each)
        for each, mark in zip(values, marked, strict=True)
    ]
    code = compiled(function, tuple(types))
    if _kinds(tuple(values)) == _kinds(arguments):
        return code
    return lambda *given: code(*prepared(given))


def _writable(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_writable, value))
    return value.copy() if isinstance(value, np.ndarray) and not value.flags.writeable else value
