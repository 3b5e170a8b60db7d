"""Keeps the numerical libraries from starting thread pools, and lets frames go first."""

import os
import sys
from contextlib import suppress

_NICENESS = 5  # a third of another thread's share, so that a busy robot does not starve it


def use_one_thread() -> None:
    """Our matrices are too small to gain from pools, whose idle spinning costs a robot CPU."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # for libraries that are not loaded yet
    import cv2
    from threadpoolctl import threadpool_limits

    cv2.setNumThreads(1)
    threadpool_limits(1)


def give_way_to_frames() -> None:
    """For a thread that serves keyframes, whose answers may come late."""
    if sys.platform == "linux":  # elsewhere it would hold for the whole process
        with suppress(OSError):
            os.nice(_NICENESS)
