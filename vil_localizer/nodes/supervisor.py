"""Runs the nodes as child processes, for machines without `ros2 launch`."""

import ctypes
import json
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from .entry import USER_ERROR

_STOP_PATIENCE_S = 5.0
_WATCH_PERIOD_S = 0.5
_PR_SET_PDEATHSIG = 1


def _end_with_parent() -> None:
    """Or a supervisor that is killed outright would leave its nodes publishing."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _start(name: str, parameters: Mapping[str, object]) -> "subprocess.Popen[bytes]":
    assignments = [
        f"{key}:={json.dumps(value, ensure_ascii=False)}" for key, value in parameters.items()
    ]
    arguments = [word for assignment in assignments for word in ("-p", assignment)]
    command = [sys.executable, "-m", __package__, name, "--ros-args", *arguments]
    return subprocess.Popen(
        command, preexec_fn=_end_with_parent if sys.platform == "linux" else None
    )


def _stop(children: Sequence["subprocess.Popen[bytes]"]) -> None:
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_STOP_PATIENCE_S)
        child.kill()
        child.wait()


def run_nodes(names: Sequence[str], parameters: Mapping[str, object]) -> int:
    """Run until interrupted, and restart a node that ends. Returns the exit code."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    children: dict[str, subprocess.Popen[bytes]] = {}
    try:
        while True:
            for name in names:
                code = children[name].poll() if name in children else None
                if code == USER_ERROR:  # a restart would not mend it
                    return code
                if code is not None:
                    print(f"warning: {name} ended with code {code}; restarting it", file=sys.stderr)
                if code is not None or name not in children:
                    children[name] = _start(name, parameters)
            time.sleep(_WATCH_PERIOD_S)
    except KeyboardInterrupt:
        return 0
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C must leave no orphans
        _stop(list(children.values()))
