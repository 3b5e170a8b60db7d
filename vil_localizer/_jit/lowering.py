"""Writes a kernel in LLVM's language in fewer words than numba would, since each one costs time."""

from typing import Any

from numba.core import ir, types
from numba.core.lowering import Lower

from .borrowing import borrowed_variables


class BriefLower(Lower):  # type: ignore[misc]
    def init(self) -> None:
        super().init()
        self._borrowed = borrowed_variables(self.func_ir, self.fndesc.typemap)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del):
            model = self.context.data_model_manager[self.typeof(inst.value)]
            if inst.value not in self._borrowed and model.contains_nrt_meminfo():
                super().lower_inst(inst)
        elif isinstance(inst, ir.Assign) and inst.target.name in self._borrowed:
            was_counting, self.context.enable_nrt = self.context.enable_nrt, False
            try:
                super().lower_inst(inst)
            finally:
                self.context.enable_nrt = was_counting
        elif not (isinstance(inst, ir.SetItem | ir.StaticSetItem) and self._store_element(inst)):
            super().lower_inst(inst)

    def lower_expr(self, result_type: Any, expr: Any) -> Any:
        if expr.op in ("getitem", "static_getitem") and (at := self._element(expr.value, expr)):
            dtype = self.typeof(expr.value.name).dtype
            return self.context.cast(self.builder, self.builder.load(at), dtype, result_type)
        return super().lower_expr(result_type, expr)

    def _store_element(self, inst: Any) -> bool:
        given = self.typeof(inst.value.name)
        if not isinstance(given, types.Number) or not (at := self._element(inst.target, inst)):
            return False
        value, dtype = self.loadvar(inst.value.name), self.typeof(inst.target.name).dtype
        self.builder.store(self.context.cast(self.builder, value, given, dtype), at)
        return True

    def _element(self, array: Any, access: Any) -> Any:
        """The address, if this is `a[i, j]` for one number of a plain array; otherwise None."""
        index = access.index if isinstance(access.index, ir.Var) else access.index_var
        array_type, index_type = self.typeof(array.name), index and self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        parts = index_type.types if is_tuple else (index_type,)
        if self.context.enable_boundscheck or not _is_one_number(array_type, parts):
            return None
        builder, fields = self.builder, self.context.data_model_manager[array_type]
        whole, indices, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, part in enumerate(parts):
            size = builder.extract_value(whole, [fields.get_field_position("shape"), axis])
            at = builder.extract_value(indices, axis) if is_tuple else indices
            at = self.context.cast(builder, at, part, types.intp if part.signed else types.uintp)
            if part.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at
                )
            offset = at if offset is None else builder.add(builder.mul(offset, size), at)
        return builder.gep(fields.get(builder, whole, "data"), [offset])


def _is_one_number(array: Any, indices: tuple[Any, ...]) -> bool:
    return (
        type(array) is types.Array
        and (array.layout, array.aligned, array.ndim) == ("C", True, len(indices))
        and isinstance(array.dtype, types.Integer | types.Float)
        and array.ndim > 0
        and all(isinstance(index, types.Integer) for index in indices)
    )
