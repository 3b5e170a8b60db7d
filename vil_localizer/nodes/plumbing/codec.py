"""The stages' dataclasses as PointCloud2, so that no interface package is needed.

A message is one record. Each array of the dataclass is a named field with as many elements as the
array has; a nested dataclass's fields are named `outer.inner`. The stamp is in the header.
An array whose rows are not as long as its default's has their shape in `name.row`.
"""

from collections.abc import Iterator
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

from ..._base import Array
from ...errors import InputError
from ...formats import stamp_of
from ..conversions import as_bytes, header

_Record = TypeVar("_Record")
# PointField has no 64-bit integer; a float64 holds every id below 2^53 exactly.
_WIRE_TYPES: dict[int, "np.dtype[Any]"] = {
    PointField.UINT8: np.dtype("u1"),
    PointField.FLOAT32: np.dtype("<f4"),
    PointField.FLOAT64: np.dtype("<f8"),
}


def _row_shape(field: Field[Any], value: Array) -> tuple[int, ...]:
    """As the field's default shows it."""
    return np.shape(value if field.default_factory is MISSING else field.default_factory())[1:]


def _arrays(record: Any, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            yield from _arrays(value, f"{prefix}{field.name}.")
        elif field.name != "stamp_ns":
            yield prefix + field.name, np.asarray(value)
            if isinstance(value, np.ndarray) and value.shape[1:] != _row_shape(field, value):
                yield f"{prefix}{field.name}.row", np.array(value.shape[1:])


def encode(record: Any) -> PointCloud2:
    described, chunks, size = [], [], 0
    for name, values in _arrays(record):
        datatype = next(
            (key for key, kind in _WIRE_TYPES.items() if kind == values.dtype), PointField.FLOAT64
        )
        described.append(PointField(name=name, offset=size, datatype=datatype, count=values.size))
        chunks.append(values.astype(_WIRE_TYPES[datatype], copy=False).tobytes())
        size += len(chunks[-1])
    return PointCloud2(
        header=header(record.stamp_ns, ""),
        height=1,
        width=1,
        fields=described,
        point_step=size,
        row_step=size,
        data=as_bytes(b"".join(chunks)),
    )


def _filled(empty: Any, arrays: dict[str, Array], stamp_ns: int, prefix: str = "") -> Any:
    """A field that the sender does not know keeps its default."""
    values = {}
    for field in fields(empty):
        default, name = getattr(empty, field.name), prefix + field.name
        if is_dataclass(default):
            values[field.name] = _filled(default, arrays, stamp_ns, f"{name}.")
        elif field.name == "stamp_ns":
            values[field.name] = stamp_ns
        elif name in arrays and isinstance(default, np.ndarray):
            row = np.array(arrays.get(f"{name}.row", default.shape[1:]), int)
            shape = default.shape if len(default) else (-1, *row)
            values[field.name] = arrays[name].astype(default.dtype).reshape(shape)
        elif name in arrays:
            values[field.name] = type(default)(arrays[name].item())
    return replace(empty, **values)


def decode(message: PointCloud2, kind: type[_Record]) -> _Record:
    empty = kind(stamp_of(message))  # type: ignore[call-arg]
    try:
        arrays = {
            field.name: np.frombuffer(
                message.data, _WIRE_TYPES[field.datatype], field.count, field.offset
            )
            for field in message.fields
        }
        if not arrays.keys() & dict(_arrays(empty)).keys():
            raise ValueError
        return _filled(empty, arrays, stamp_of(message))
    except (KeyError, ValueError):
        raise InputError(
            f"a message is not a {kind.__name__} record; check the remappings"
        ) from None
