"""Leaves out the counting of references to what a kernel's caller keeps alive anyway.

Numba counts, atomically, every array in a tuple each time that the tuple is named. That is much of
a small kernel's time, and of the code that has to be compiled.
"""

from collections import defaultdict
from typing import Any

from numba.core import ir, types

_TUPLE_PARTS = ("getattr", "getitem", "static_getitem", "exhaust_iter")


def _gives_view(index: Any) -> bool:
    parts = index if isinstance(index, types.BaseTuple) else (index,)
    return all(isinstance(part, types.Integer | types.SliceType) for part in parts)


def _lender(value: Any, typemap: Any) -> str | None:
    """The variable that keeps this value's memory alive, if the value is only a part of it."""
    if isinstance(value, ir.Var):
        return str(value.name)
    if not isinstance(value, ir.Expr) or value.op not in (*_TUPLE_PARTS, "getiter"):
        return None
    whole = typemap[value.value.name]
    if isinstance(whole, types.BaseTuple):
        is_part = value.op in _TUPLE_PARTS
    elif isinstance(whole, types.Array) and value.op in ("getitem", "static_getitem"):
        index = value.index if value.op == "getitem" else value.index_var
        is_part = index is not None and _gives_view(typemap[index.name])
    else:
        is_part = isinstance(whole, types.Array) and value.op == "getiter"
    return value.value.name if is_part else None


def borrowed_variables(function: Any, typemap: Any) -> set[str]:
    """The variables that only ever hold an argument, or a part of one."""
    if function.func_id.is_generator:  # which outlives its call
        return set()
    lenders: dict[str, set[str | None]] = defaultdict(set)
    for block in function.blocks.values():
        for assignment in block.find_insts(ir.Assign):
            name, value = assignment.target.name, assignment.value
            lenders[name].add(name if isinstance(value, ir.Arg) else _lender(value, typemap))
    borrowed = set(lenders)
    while owners := {name for name in borrowed if not lenders[name] <= borrowed}:
        borrowed -= owners
    return borrowed
