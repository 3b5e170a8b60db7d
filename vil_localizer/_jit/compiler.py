"""Compiles in two steps: each kernel to a body in LLVM's language, then an entry to machine code.

Only what Python calls needs an entry. It is optimized once, together with the bodies it reaches.
"""

import contextlib
import functools
import gc
from collections.abc import Iterator
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import _dynfunc
from numba.core import types
from numba.core.codegen import CPUCodegen, JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.environment import Environment
from numba.core.runtime import _nrt_python, rtsys
from numba.core.typed_passes import NativeLowering

from .lowering import BriefLower

OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    # Every flag but those that assume away NaN and infinity, which the kernels test for.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_HAS_PASS_BUILDER = hasattr(CPUCodegen, "_pass_builder")  # LLVM's newer way to run passes


class Body(NamedTuple):
    code: bytes  # bitcode, with that of every callee
    description: Any  # numba's, of the symbol and its types


class Entry(NamedTuple):
    code: bytes  # an object file
    constants: list[Any]  # what it needs to make Python objects of its results
    environments: list[str]  # the symbols through which it finds those


class _BodyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """It is only ever linked into others."""

    def _optimize_functions(self, module: Any) -> None:
        """Only enough to shrink what every caller will copy."""
        if not _HAS_PASS_BUILDER:
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "brief_lowering"
    lowering_class = BriefLower


class Pipeline(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if step is NativeLowering else step, text) for step, text in manager.passes
        ]
        manager.finalize()
        return [manager]


_signatures: dict[Any, Any] = {}


def _remembering(typing_of_call: Any) -> Any:
    """Numba tries every rule that it has for each `a[i]` and `x * y`, and does so several times."""

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        is_operator = getattr(function.typing_key, "__module__", "") == "_operator"
        if not (is_operator and arguments and isinstance(arguments[0], types.Array | types.Number)):
            return typing_of_call(function, context, arguments, keywords)
        if (signature := _signatures.get(key := (function, *arguments))) is None:
            signature = typing_of_call(function, context, arguments, keywords)
            if signature and not isinstance(signature.return_type, types.Array):
                _signatures[key] = signature  # the others may allocate, which not every kernel can
        return signature

    return get_call_type


@contextlib.contextmanager
def compiling(context: Any) -> Iterator[None]:
    """Meanwhile numba's own helpers, such as np.empty, become bodies too. Hold numba's lock."""
    context.refresh()
    codegen, was_collecting = context.codegen(), gc.isenabled()
    codegen._library_class, codegen.set_env = _BodyLibrary, lambda *_: None
    typing_of_call = types.BaseFunction.get_call_type
    types.BaseFunction.get_call_type = _remembering(typing_of_call)
    gc.disable()  # it would walk the compiler's many objects again and again
    try:
        yield
    finally:
        del codegen._library_class, codegen.set_env
        types.BaseFunction.get_call_type = typing_of_call
        gc.collect(0)
        if was_collecting:
            gc.enable()


def body_of(result: Any) -> Body:
    """Of what numba compiled with `Pipeline`."""
    result.fndesc.typemap = result.fndesc.calltypes = None
    return Body(result.library._get_module_for_linking().as_bitcode(), result.fndesc)


def library_of(body: Body, context: Any) -> Any:
    library = _BodyLibrary(context.codegen(), body.description.qualname)
    library._shared_module, library._finalized = llvm.parse_bitcode(body.code), True
    return library


def entry_of(body: Body, context: Any, symbol: str) -> Entry:
    description, codegen = body.description, context.codegen()
    library, environment = _BodyLibrary(codegen, symbol), Environment({})
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, description, environment, None, release_gil=True)
    library.add_linking_library(library_of(body, context))
    library.add_linking_library(rtsys.library)
    library.finalize()
    module = library._final_module
    for value in (*module.functions, *module.global_variables):
        if value.name == description.llvm_cpython_wrapper_name:
            value.name = symbol
        elif _is_environment(value):
            value.linkage = "linkonce_any"  # dropped if unused, but not taken to stay null
        elif not value.is_declaration and not value.name.startswith(("NRT_", "llvm.")):
            value.linkage = "internal"
    if _HAS_PASS_BUILDER:
        passes, builder = codegen._module_pass_manager()
        passes.run(module, builder)
    else:
        codegen._module_pass_manager().run(module)
    if any(value.name.startswith("numba.dynamic.globals") for value in module.global_variables):
        raise TypeError(f"{description.qualname} uses an address that holds in this process only")
    environments = list(filter(_is_environment, module.global_variables))
    for index, value in enumerate(environments):
        value.name, value.linkage = f"{symbol}-{index}", "external"
    names = [value.name for value in environments]
    return Entry(codegen._tm.emit_object(module), list(environment.consts), names)


def _is_environment(value: Any) -> bool:
    return bool(value.name.startswith("_ZN08NumbaEnv"))


@functools.cache
def _offer_allocator() -> None:
    """The part of setting up numba's runtime that compiles nothing."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def function_of(entry: Entry, context: Any, symbol: str, module: Any, name: str) -> Any:
    """Load the machine code, which needs nothing of the compiler but its allocator."""
    _offer_allocator()
    codegen, environment = context.codegen(), Environment(vars(module))
    environment.consts.extend(entry.constants)
    codegen._engine._ee.add_object_file(llvm.ObjectFileRef.from_data(entry.code))
    codegen._engine.finalize_object()
    for each in entry.environments:
        type(codegen).set_env(codegen, each, environment)
    address = codegen._engine.get_function_address(symbol)
    return _dynfunc.make_function(module, name, name, address, environment, ())
