"""Runs independent tasks in this machine's threads, or on a Dask cluster."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from .._base import require
from ..errors import MapError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_CONNECT_TIMEOUT_S = 10
_TASKS_A_THREAD = 4


def _local_cores() -> int:
    try:
        from dask.system import CPU_COUNT  # it also knows a container's quota
    except ImportError:
        return len(os.sched_getaffinity(0))
    return int(CPU_COUNT)


class Workers:
    """Tasks carry their data, so workers need this package but no shared disk."""

    def __init__(self, client: Any = None) -> None:
        self._client = client

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[_Task]
    ) -> Iterator[_Result]:
        """The results in order. Only a few tasks for each thread are in memory at once."""
        waiting = iter(tasks)
        while batch := list(itertools.islice(waiting, _TASKS_A_THREAD * self._threads())):
            yield from self._run(function, batch)

    def _run(self, function: Callable[[_Task], _Result], tasks: list[_Task]) -> list[_Result]:
        if self._client is None:
            with ThreadPoolExecutor(self._threads()) as pool:
                return list(pool.map(function, tasks))
        dask = require("dask", "mapping")
        # Binding each task hides its contents from Dask, which would search them for keys.
        delayed = [dask.delayed(_Call(function, task), traverse=False)() for task in tasks]
        return list(dask.compute(*delayed, scheduler=self._client))

    def _threads(self) -> int:
        if self._client is None:
            return _local_cores()
        return max(sum(self._client.nthreads().values()), 1)


class _Call:
    def __init__(self, function: Callable[[Any], Any], task: object) -> None:
        self._function, self._task = function, task

    def __call__(self) -> Any:
        return self._function(self._task)


@contextmanager
def workers_at(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield Workers()
        return
    try:
        client = require("distributed", "mapping").Client(
            scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False
        )
    except (OSError, ValueError):
        raise MapError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        if not client.nthreads():
            raise MapError(f"the Dask scheduler at {scheduler} has no workers; start some first")
        yield Workers(client)
