"""Keeps the numerical libraries from starting thread pools."""

import os


def use_one_thread() -> None:
    """Our matrices are too small to gain from pools, whose idle spinning costs a robot CPU."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # for libraries that are not loaded yet
    import cv2
    from threadpoolctl import threadpool_limits

    cv2.setNumThreads(1)
    threadpool_limits(1)
