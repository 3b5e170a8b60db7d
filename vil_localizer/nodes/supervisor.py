"""Runs the nodes as child processes, and restarts one that ends.

They are forks of one process that has loaded what they share, so that this is done once, is held in
memory once, and is not done again at a restart. That process never joins ROS.
"""

import gc
import json
import os
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from .._process import STOP_SIGNALS, end_with, fork, ignore_signals, interrupt_once, show_as
from .entry import USER_ERROR, load_shared_code, run

_STOP_PATIENCE_S, _STOP_POLL_S = 5.0, 0.02
_LEAST_RESTART_PERIOD_S = 0.5


class _Children:
    def __init__(self, ros_arguments: Sequence[str]) -> None:
        self._ros_arguments, self._restarts = ros_arguments, 0
        self._running: dict[int, tuple[str, float]] = {}  # names and start times, by process id

    def start(self, name: str) -> None:
        """In the child this ends by `SystemExit`, so that DDS takes its leave as usual."""
        supervisor = os.getpid()
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # until each knows its children
        try:
            if child := fork():
                self._running[child] = name, time.monotonic()
                return
            self._running.clear()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        if sys.platform == "linux":
            end_with(supervisor)
            show_as(__package__, name)
        sys.argv = [name, *self._ros_arguments]
        run(name, self._restarts)
        sys.exit(0)

    def keep_running(self) -> None:
        """Until one reports a mistake, which a restart would not mend."""
        while True:
            child, status = os.wait()
            if child not in self._running:  # as a container's first process, it inherits orphans
                continue
            name, start_time = self._running.pop(child)
            if (code := os.waitstatus_to_exitcode(status)) == USER_ERROR:
                return
            print(f"warning: {name} ended with code {code}; restarting it", file=sys.stderr)
            time.sleep(max(start_time + _LEAST_RESTART_PERIOD_S - time.monotonic(), 0.0))
            self._restarts += 1
            self.start(name)

    def stop(self) -> None:
        deadline = time.monotonic() + _STOP_PATIENCE_S
        for child in self._running:
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGTERM)
        for child in self._running:
            with suppress(ChildProcessError):  # the interrupt came just as it was reaped
                while not os.waitpid(child, os.WNOHANG)[0]:
                    if time.monotonic() > deadline:
                        os.kill(child, signal.SIGKILL)
                    time.sleep(_STOP_POLL_S)


def run_nodes(
    names: Sequence[str], parameters: Mapping[str, object], ros_arguments: Sequence[str] = ()
) -> int:
    """Run until interrupted, and return the exit code. `ros_arguments` win over `parameters`."""
    assignments = (f"{k}:={json.dumps(v, ensure_ascii=False)}" for k, v in parameters.items())
    options = (word for assignment in assignments for word in ("-p", assignment))
    children = _Children(["--ros-args", *options, *ros_arguments])
    interrupt_once()
    try:
        load_shared_code(names)
        gc.freeze()  # a collection would write to each shared page, and so copy it
        for name in names:
            children.start(name)
        children.keep_running()
        return USER_ERROR
    except KeyboardInterrupt:
        return 0
    finally:
        ignore_signals()
        children.stop()
