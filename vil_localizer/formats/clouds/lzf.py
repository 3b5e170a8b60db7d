"""LZF, which compresses PCD files: runs of literal bytes, and copies of earlier output."""

import numpy as np

from ..._base import Array
from ..._jit import kernel

_MOST_GROWTH = 88  # three bytes ask for a copy of 264 at most


@kernel
def _expand(packed: Array, out: Array) -> bool:
    read = written = 0
    while read < len(packed):
        control = int(np.int64(packed[read]))
        read += 1
        if control < 32:
            source, start, length = packed, read, control + 1
            read += length
            if read > len(packed):
                return False
        else:
            length = (control >> 5) + 2
            if read + (length == 9) >= len(packed):
                return False
            if length == 9:
                length += int(np.int64(packed[read]))
                read += 1
            source, start = out, written - ((control & 31) << 8) - int(np.int64(packed[read])) - 1
            read += 1
        if start < 0 or written + length > len(out):
            return False
        for k in range(length):  # one by one, since a copy may overlap what it writes
            out[written + k] = source[start + k]
        written += length
    return written == len(out)


def decompress(packed: bytes, size: int) -> Array | None:
    """None unless they hold exactly `size` bytes."""
    if size > _MOST_GROWTH * len(packed):
        return None
    out = np.empty(size, np.uint8)
    return out if _expand(np.frombuffer(packed, np.uint8).copy(), out) else None
