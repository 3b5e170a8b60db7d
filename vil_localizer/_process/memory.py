"""Keeps the managers of memory, glibc's and Python's, from needless work."""

import atexit
import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OBJECTS_A_COLLECTION = 500_000
_USUAL_THRESHOLDS = gc.get_threshold()


def reuse_freed_memory() -> None:
    """Or glibc hands images back to the kernel, whose faults are a third of a keyframe's cost."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 48 << 20)


@contextmanager
def few_collections() -> Iterator[None]:
    """The libraries are so many objects that each walk over them takes as long as ten frames.

    A run leaves little garbage, and what is left at the exit goes with the process.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def resume_collections() -> None:
    """For a node that has started. Short collections, of new objects alone, hold up no frame."""
    gc.freeze()
    gc.set_threshold(*_USUAL_THRESHOLDS)
