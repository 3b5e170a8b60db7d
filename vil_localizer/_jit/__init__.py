"""The decorators that compile every numba kernel, and keep the result on disk.

Numba's own cache watches only a kernel's file, so it runs stale code after a callee changed. And it
makes machine code of every callee, then again inside each of its callers. This package replaces
both through numba's private interface: setup.py bounds the version, and the tests exercise it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .dispatcher import (
    Kernel,
    before_first_compile,
    compiled_here,
    folders_of_loaded,
    install_loaded,
    say_compiling,
)
from .store import writable_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiled(function: _Function, may_allocate: bool) -> _Function:
    return function if numba.config.DISABLE_JIT else cast(_Function, Kernel(function, may_allocate))


def kernel(function: _Function) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    return _compiled(function, may_allocate=True)


def light_kernel(function: _Function) -> _Function:
    """A kernel that neither makes nor returns arrays, and so need not count references to them."""
    return _compiled(function, may_allocate=False)
