"""What the live benchmarks read from the processes of `vil live`."""

import re
import subprocess
from pathlib import Path

import numpy as np
import psutil

from vil_localizer._base import Array
from vil_localizer.nodes import NODE_CLASSES

from .common import OUT, point_map


def kept_map(survey: Path) -> Path:
    """Built once, so that a part is cheap to repeat; `make clean` removes it."""
    path = OUT / "maps" / survey.name
    return path if (path / "map.json").exists() else point_map(survey)


def nodes_of(live: subprocess.Popen) -> dict[str, psutil.Process]:
    children = psutil.Process(live.pid).children()
    return {name: each for name in NODE_CLASSES for each in children if name in each.cmdline()}


def cpu_seconds(nodes: dict[str, psutil.Process]) -> Array:
    return np.array([sum(node.cpu_times()[:2]) for node in nodes.values()])


def memory_mb(live: subprocess.Popen) -> tuple[float, float]:
    """Of the nodes and their supervisor: with shared pages counted once, and by each."""
    supervisor = psutil.Process(live.pid)
    sizes = [each.memory_full_info() for each in (supervisor, *supervisor.children())]
    return sum(size.pss for size in sizes) / 1e6, sum(size.rss for size in sizes) / 1e6


def allocated_mb(nodes: dict[str, psutil.Process]) -> list[float]:
    """Without the libraries' files, whose share changes with what else runs on the machine."""
    texts = (Path(f"/proc/{node.pid}/smaps_rollup").read_text() for node in nodes.values())
    return [int(re.findall(r"Anonymous: +(\d+) kB", text)[0]) * 1024 / 1e6 for text in texts]
