"""Forks a process that has loaded ROS, and makes the child a process in its own right."""

import ctypes
import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_ARGUMENTS_FIELD = 45  # in /proc/self/stat, counted from after the command's name
_SIGNAL_SET_BYTES = 128
_TRACER = re.compile(r"/.*/liblttng-ust(-[0-9a-f]{8})?\.so[.\d]*$", re.MULTILINE)
_HOOKS = ("before_fork", "after_fork_parent", "after_fork_child")


def _tracer_hooks() -> list[Any]:
    """Those of LTTng, if it is loaded. Their names gained a prefix in 2.13."""
    with suppress(OSError):
        if path := _TRACER.search(Path("/proc/self/maps").read_text(errors="replace")):
            tracer = ctypes.PyDLL(path[0])
            for prefix in ("lttng_ust_", "ust_"):
                if hasattr(tracer, prefix + _HOOKS[0]):
                    return [getattr(tracer, prefix + hook) for hook in _HOOKS]
    return [lambda signals: None] * len(_HOOKS)


def fork() -> int:
    """ROS may load LTTng, whose threads and locks survive a fork only through its own hooks."""
    before, in_parent, in_child = _tracer_hooks()
    signals, child = ctypes.create_string_buffer(_SIGNAL_SET_BYTES), -1
    before(signals)
    try:
        child = os.fork()
    finally:
        (in_parent if child else in_child)(signals)
    return child


def end_with(parent: int) -> None:
    """Also if that is killed outright. For Linux."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    if os.getppid() != parent:
        sys.exit(0)


def show_as(module: str, name: str) -> None:
    """To `top` and `ps`, as `python -m module name` if that fits over the old line. For Linux."""
    ctypes.CDLL(None).prctl(_PR_SET_NAME, name.encode())
    with suppress(OSError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b") ")[2].split()
        start, end = map(int, fields[_ARGUMENTS_FIELD : _ARGUMENTS_FIELD + 2])
        for title in (f"python\0-m\0{module}\0{name}\0", f"{name}\0"):
            if len(title) <= end - start:
                ctypes.memmove(start, title.encode().ljust(end - start, b"\0"), end - start)
                return
