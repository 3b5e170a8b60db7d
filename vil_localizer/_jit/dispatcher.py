"""A kernel: finds or compiles its entry when Python calls it, and its body when a kernel does."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import types, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from . import compiler, store
from .fingerprint import name_of

compiled_here: list[str] = []  # the entries that this process had to compile
_loaded: dict[str, tuple[compiler.Entry, Any]] = {}  # each with its function
_listeners: list[Callable[[], None]] = []


@contextlib.contextmanager
def before_first_compile(listener: Callable[[], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        if listener in _listeners:
            _listeners.remove(listener)


def say_compiling() -> None:
    print("Compiling for this machine, which only the first start does...", file=sys.stderr)


def folders_of_loaded() -> list[Path | None]:
    """Where the next start will find what this process has loaded; None stands for nowhere."""
    return list(dict.fromkeys(map(store.folder_of, _loaded)))


def install_loaded() -> Path:
    """Keep what this process has loaded beside the package, in place of what was there."""
    return store.install({name: entry for name, (entry, _) in _loaded.items()})


class _Overload(NamedTuple):
    entry_point: Any
    signature: Any
    objectmode: bool = False


def _plain(type_: Any) -> Any:
    """Numba would compile a kernel anew for each literal number that it is given."""
    return types.unliteral(type_) if isinstance(type_, types.Literal) else type_


class Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], may_allocate: bool) -> None:
        options = {**compiler.OPTIONS, "_nrt": may_allocate}
        super().__init__(function, {}, options, pipeline_class=compiler.Pipeline)
        self._bodies: dict[tuple[Any, ...], compiler.Body] = {}

    def __reduce__(self) -> str:
        return str(self.__qualname__)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions."""

    @global_compiler_lock  # type: ignore[untyped-decorator]
    def compile(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self.overloads:
            name = name_of(self, arguments)
            if name not in _loaded:
                entry = store.load(name) or self._new_entry(name, arguments)
                module = sys.modules.get(self.py_func.__module__, sys)
                function = compiler.function_of(entry, self.targetctx, name, module, self.__name__)
                _loaded[name] = entry, function
            self.add_overload(_Overload(_loaded[name][1], typing.signature(None, *arguments)))
        return self.overloads[arguments].entry_point

    def _new_entry(self, name: str, arguments: tuple[Any, ...]) -> Any:
        while _listeners:
            _listeners.pop()()
        with store.turn_to_compile(name):
            if (entry := store.load(name)) is None:
                with compiler.compiling(self.targetctx):
                    context = self.targetctx.subtarget(enable_nrt=self.targetoptions["_nrt"])
                    entry = compiler.entry_of(self._body(arguments), context, name)
                store.save(name, entry)
                compiled_here.append(name)
        return entry

    def _body(self, arguments: tuple[Any, ...]) -> compiler.Body:
        if arguments not in self._bodies:
            name = f"{name_of(self, arguments)}.body"
            if (body := store.load(name)) is None:
                with self._compiling_counter:
                    body = compiler.body_of(self._compiler.compile(arguments, None))
                store.save(name, body)
                gc.collect(0)  # what compiling it left, while that is still in the caches
            library = compiler.library_of(body, self.targetctx)
            self.targetctx.insert_user_function((self, arguments), body.description, [library])
            self._bodies[arguments] = body
        return self._bodies[arguments]

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        """Numba's typing of a call from another kernel."""
        python_signature, folded = self.fold_argument_types(arguments, keywords)
        arguments = tuple(map(_plain, folded))
        signature = typing.signature(self._body(arguments).description.restype, *arguments)
        template = typing.make_concrete_template(self.__name__, self.__name__, [signature])
        return template, python_signature, arguments, {}

    def get_overload(self, arguments: Any) -> Any:
        """The key under which numba's lowering finds the body."""
        return self, tuple(arguments)
