"""Runs the nodes as child processes, for machines without `ros2 launch`."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

_STOP_PATIENCE_S = 5.0


def _start(name: str, parameters: Mapping[str, object]) -> "subprocess.Popen[bytes]":
    assignments = [
        f"{key}:={json.dumps(value, ensure_ascii=False)}" for key, value in parameters.items()
    ]
    arguments = [word for assignment in assignments for word in ("-p", assignment)]
    return subprocess.Popen([sys.executable, "-m", __package__, name, "--ros-args", *arguments])


def _stop(children: Sequence["subprocess.Popen[bytes]"]) -> None:
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_STOP_PATIENCE_S)
        child.kill()


def run_nodes(names: Sequence[str], parameters: Mapping[str, object]) -> int:
    """Run until interrupted, or until a node ends. Returns the exit code."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    children = [_start(name, parameters) for name in names]
    try:
        while all(child.poll() is None for child in children):
            time.sleep(0.2)
        return max(abs(child.returncode or 0) for child in children)
    except KeyboardInterrupt:
        return 0
    finally:
        _stop(children)
