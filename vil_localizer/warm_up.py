"""Loads the kernels that a run needs. Any that are missing compile on every core."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial

from . import _jit
from .features import FeatureExtractor
from .fusion import Fuser
from .matching import MapServer
from .messages import Needs
from .solvers import PoseSolver, load_robust_kernels

NO_MAP = Needs(keypoints=False)
_KINDS = ("keypoints", "segments", "segment_descriptors", "landmarks", "bare_lines")
_MOST_HELPERS = 3


def steps(needs: Needs | None) -> list[Callable[[], None]]:
    """For a map with these needs, or for every map."""
    found: list[Callable[[], None]] = [partial(FeatureExtractor.warm_up, needs), Fuser.warm_up]
    if needs != NO_MAP:
        found += [partial(MapServer.warm_up, needs), partial(PoseSolver.warm_up, needs)]
    if needs is None or needs.keypoints or needs.segment_descriptors:
        found.append(load_robust_kernels)  # the longest part of the step before it
    return found


def load_kernels(needs: Needs | None = None) -> None:
    """This process takes the steps in order. Helpers take them from the end, until they meet."""
    own_steps, helpers = steps(needs), list[subprocess.Popen[bytes]]()

    def call_helpers() -> None:
        if _jit.writable_folder():  # through which they hand over their work
            count = min(_core_count() - 1, len(own_steps) - 1, _MOST_HELPERS)
            helpers.extend(filter(None, (_helper(needs, skipped) for skipped in range(count))))

    try:
        with _jit.before_first_compile(call_helpers):
            for step in own_steps:
                step()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _helper(needs: Needs | None, skipped: int) -> "subprocess.Popen[bytes] | None":
    """Numba compiles in one thread at a time. What a helper fails at, this process does itself."""
    kinds = needs and {name: bool(getattr(needs, name)) for name in _KINDS}
    command = [sys.executable, "-c", _HELPER, *map(json.dumps, (sys.path, kinds, skipped))]
    try:
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError:
        return None


_HELPER = f"""import json, sys
sys.path[:], kinds, skipped = map(json.loads, sys.argv[1:])
from {__package__}._process import few_collections
from {__name__} import Needs, steps
with few_collections():
    for step in steps(kinds and Needs(**kinds))[::-1][skipped:]:
        step()"""
