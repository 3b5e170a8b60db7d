"""What a first run takes with nothing compiled, in tracking floors. Run it on an idle machine."""

import os
import resource
import tempfile
import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np

from vil_localizer.formats import open_recording

from .common import localize, point_map, print_table, tracking_floor_ms, vil
from .points import EUROC, HALL, ROOM

REPEATS = 3


def _floor_seconds() -> float:
    hall = open_recording(HALL)
    return tracking_floor_ms(hall) * hall.frame_count / 1e3


def _seconds(command: Callable[[], object]) -> tuple[float, float]:
    """On the clock, and of CPU in all its processes."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def _rows(name: str, command: Callable[[], object]) -> list[list[str]]:
    """The same command twice with a new folder for its kernels, and floors between the runs."""
    floors, runs = [_floor_seconds()], []
    for _ in range(REPEATS):
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        ):
            runs.append([_seconds(command), _seconds(command)])
        floors.append(_floor_seconds())
    floor, rows = np.mean(floors), []
    for turn, (clock, cpu) in zip(("first", "second"), np.transpose(runs, (1, 2, 0)), strict=True):
        spans = [f"{min(each):.1f} to {max(each):.1f}" for each in (clock, cpu, clock / floor)]
        rows.append([f"{name}, {turn} run", *spans[:2], f"{spans[2]} times {floor:.1f} s"])
    return rows


def main() -> None:
    room_map = point_map(EUROC / "V1_01_survey")
    rows = _rows("`V1_01_flight` with landmarks", lambda: localize(ROOM, room_map, tag="_first"))
    rows += _rows("`vil compile`", lambda: vil("compile"))
    header = ["Command", "Clock (s)", "CPU (s)", "Clock, in floors of all `MH_05_flight`"]
    print_table("The first run", header, rows)
