"""The tensors of a PyTorch state dictionary, read without PyTorch and without unpickling.

The file is a zip of raw buffers and one pickled index. The index's opcodes are read here as plain
data: nothing that it names is imported or called.
"""

import pickletools
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from ..errors import InputError

_MAX_BYTES = 1 << 28
_DICTIONARY, _TENSOR = "collections OrderedDict", "torch._utils _rebuild_tensor_v2"
_ELEMENTS = {"torch FloatStorage": "<f4", "torch LongStorage": "<i8"}
_LITERALS = {"BININT", "BININT1", "BININT2", "LONG1", "BINUNICODE", "SHORT_BINUNICODE"}
_CONSTANTS = {"NEWTRUE": True, "NEWFALSE": False, "NONE": None, "EMPTY_TUPLE": ()}


class _Tensor(NamedTuple):
    storage: tuple[Any, ...]  # "storage", its kind, its file, its device, its length
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def _popped(stack: list[Any], start: int) -> tuple[Any, ...]:
    items, stack[start:] = tuple(stack[start:]), []
    return items


def _index(program: bytes, path: Path) -> dict[str, _Tensor]:
    stack: list[Any] = []
    marks, memo = [], {}
    for opcode, argument, _ in pickletools.genops(program):
        name = opcode.name
        if name in _LITERALS or (
            name == "GLOBAL" and argument in (_DICTIONARY, _TENSOR, *_ELEMENTS)
        ):
            stack.append(argument)
        elif name in _CONSTANTS or name == "EMPTY_DICT":
            stack.append(_CONSTANTS.get(name, {}))
        elif name == "MARK":
            marks.append(len(stack))
        elif name in ("BINPUT", "LONG_BINPUT"):
            memo[argument] = stack[-1]
        elif name in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif name.startswith("TUPLE"):
            stack.append(_popped(stack, marks.pop() if name == "TUPLE" else -int(name[-1])))
        elif name in ("SETITEM", "SETITEMS"):
            items = _popped(stack, marks.pop() if name == "SETITEMS" else -2)
            stack[-1].update(zip(items[::2], items[1::2], strict=True))
        elif name == "REDUCE":
            maker, arguments = _popped(stack, -2)
            stack.append(_Tensor(*arguments[:4]) if maker == _TENSOR else {})
        elif name == "BUILD":
            stack.pop()  # the modules' version numbers
        elif name not in ("PROTO", "STOP", "BINPERSID"):
            found = argument if name == "GLOBAL" else name
            raise InputError(f"{path}: holds more than plain weights ({found!r}), and is not read")
    return {key: value for key, value in stack[-1].items() if isinstance(value, _Tensor)}


def _values(tensor: _Tensor, buffer: bytes) -> Array:
    element = np.dtype(_ELEMENTS[tensor.storage[1]])
    strides = [stride * element.itemsize for stride in tensor.strides]
    # The constructor checks that every element lies inside the buffer.
    return np.ndarray(tensor.shape, element, buffer, tensor.offset * element.itemsize, strides)


def read_torch_weights(path: Path) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise InputError(f"{path}: is far larger than any network that this release runs")
            (index,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
            folder, tensors = index.removesuffix(".pkl"), _index(archive.read(index), path)
            files = {tensor.storage[2] for tensor in tensors.values()}
            buffers = {file: archive.read(f"{folder}/{file}") for file in files}
            return {name: _values(x, buffers[x.storage[2]]) for name, x in tensors.items()}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ):
        raise InputError(
            f"{path}: is not a whole PyTorch weights file; download it again"
        ) from None
