"""How soon the nodes start and answer, and what they cost. Run it on an idle machine.

`python -m benchmarks.live PART` runs one part; `--help` lists them.
"""

import argparse
import compileall
import gc
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger

from vil_localizer._base import Array
from vil_localizer._process import use_one_thread
from vil_localizer.formats import open_recording
from vil_localizer.messages import ImuSample
from vil_localizer.nodes import NODE_CLASSES

from .common import ROOT, print_table, tracking_floor_ms, without_reference
from .live_lap import lap_rows
from .live_probes import cpu_seconds, kept_map, memory_mb, nodes_of
from .points import EUROC, HALL, ROOM, Row
from .replay import span
from .ros_graph import RosGraph, Tap

RUNS = 10
_PARTS = ("player", "features", "fuser", "listener")
_OUTPUTS = {
    "features": "/vil/tracks",
    "map_server": "/vil/matches",
    "pose_solver": "/vil/answer",
    "fuser": "/vil/prediction",
}
_SEARCH_PERIOD_S = 8.0


def _await_ready(live: subprocess.Popen, count: int) -> None:
    for line in live.stderr:
        count -= bool(re.search(r"\]: ready$", line))
        if not count:
            return
    raise RuntimeError("`vil live` ended")


def _restart_seconds(graph: RosGraph, live: subprocess.Popen, name: str, tap: Tap) -> list[float]:
    """From the kill until the successor is ready, and until it has answered a message."""
    graph.spin_for(1.0)
    start = time.time()
    nodes_of(live)[name].kill()
    _await_ready(live, 1)
    ready, count = time.time(), len(tap.sent_ns())
    graph.spin_until(lambda: len(tap.sent_ns()) > count)
    return [ready - start, time.time() - start]


def _start_seconds(map_path: Path) -> list[float]:
    with RosGraph(check_fields=False, has_profile=True) as graph:
        taps = {name: Tap(graph.node, topic, PointCloud2) for name, topic in _OUTPUTS.items()}
        start, options = time.time(), {"stderr": subprocess.PIPE, "text": True}
        live = graph.vil("live", "--calib", HALL, "--map", map_path, **options)
        _await_ready(live, len(NODE_CLASSES))
        seconds = [time.time() - start]
        graph.vil("play", HALL, "--loop", stderr=subprocess.DEVNULL)
        graph.spin_until(taps["pose_solver"].sent_ns)
        for name, tap in taps.items():
            seconds += _restart_seconds(graph, live, name, tap)
    return seconds


def start_rows(runs: int = RUNS) -> Iterator[Row]:
    compileall.compile_dir(ROOT / "vil_localizer", quiet=1)  # as pip does on installing
    map_path = kept_map(EUROC / "MH_01_survey")
    _, *rounds = (_start_seconds(map_path) for _ in range(1 + runs))  # the first may compile
    together, *after_kills = (span(each, 2) for each in np.transpose(rounds))
    yield "From `vil live` to four ready nodes", f"{together} s"
    for name, ready, answered in zip(_OUTPUTS, after_kills[::2], after_kills[1::2], strict=True):
        yield f"From a kill of `{name}`", f"ready in {ready} s; its next output in {answered} s"


@dataclass(frozen=True)
class Flight:
    """One run in real time."""

    parts_ms: Array  # of each odometry message's delay
    pose_ms: Array
    is_searching: Array  # for each odometry message: there is no pose, so the whole map is searched
    cpu_ms: Array  # a frame, by node
    memory_mb: tuple[float, float]
    lost: tuple[int, int]  # images and IMU samples


def fly(query: Path, map_path: Path) -> Flight:
    """Now and then the map pose is dropped, so that the run holds several global searches."""
    recording = open_recording(query)
    with RosGraph(check_fields=False, has_profile=True) as graph:
        graph.listen("/vil/pose", PoseWithCovarianceStamped)
        graph.listen("/vil/odometry", Odometry)
        graph.listen("/diagnostics", DiagnosticArray)
        taps = [
            Tap(graph.node, "/cam0/image_raw", Image),
            Tap(graph.node, "/vil/tracks", PointCloud2),
            Tap(graph.node, "/vil/odometry", Odometry),
        ]
        relocalize = graph.node.create_client(Trigger, "/vil/relocalize")
        live = graph.vil("live", "--calib", query, "--map", map_path, stderr=subprocess.DEVNULL)
        graph.wait_for_stages()
        nodes = nodes_of(live)
        options = {"stderr": subprocess.DEVNULL}
        player = graph.vil("play", without_reference(query), "--stamp-now", **options)
        gc.freeze()  # a full collection would stall the listener for several frames
        graph.spin_until(taps[0].sent_ns)
        before = cpu_seconds(nodes)
        graph.node.create_timer(_SEARCH_PERIOD_S, lambda: relocalize.call_async(Trigger.Request()))
        graph.spin_until(lambda: player.poll() is not None, period_s=0.5)
        cpu_ms = 1e3 * (cpu_seconds(nodes) - before) / recording.frame_count
        graph.spin_for(1.5)
        memory, sent = memory_mb(live), [tap.sent_ns() for tap in taps]
    gc.unfreeze()
    odometry, poses = map(graph.arrivals_ns, ("/vil/odometry", "/vil/pose"))
    odometry = {stamp: ns for stamp, ns in odometry.items() if all(stamp in each for each in sent)}
    times = [[stamp, *(each[stamp] for each in sent), heard] for stamp, heard in odometry.items()]
    reports = (m.status[0] for m in graph.heard["/diagnostics"])
    figures = {value.key: value.value for report in reports for value in report.values}
    samples = sum(isinstance(event, ImuSample) for event in recording.events())
    return Flight(
        np.diff(times) / 1e6,
        np.array([heard - stamp for stamp, heard in poses.items()]) / 1e6,
        np.array([stamp not in poses for stamp in odometry]),
        cpu_ms,
        memory,
        (recording.frame_count - int(figures["frames"]), samples - int(figures["IMU messages"])),
    )


def _delays(runs: Sequence[Array]) -> str:
    median, p99, most = np.transpose([np.percentile(run, [50, 99, 100]) for run in runs])
    return f"median {span(median, 0)}; 99th percentile {span(p99, 0)}; at most {most.max():.0f} ms"


def live_rows(query: Path, map_path: Path, runs: int = 1) -> Iterator[Row]:
    recording = open_recording(query)
    floor_before = tracking_floor_ms(recording)
    flights = [fly(query, map_path) for _ in range(runs)]
    floor = (floor_before + tracking_floor_ms(recording)) / 2
    cpu_ms = np.array([flight.cpu_ms for flight in flights])
    each = ", ".join(f"{n} {span(t, 1)}" for n, t in zip(NODE_CLASSES, cpu_ms.T, strict=True))
    cost = f"{span(cpu_ms.sum(axis=1) / floor, 1)} floors: {each} ms a frame"
    yield f"`{query.name}`, {runs} run(s): four nodes together", cost
    lost = np.sum([flight.lost for flight in flights], axis=0)
    yield "Images and IMU messages lost", "{} and {}".format(*lost)
    yield "From image stamp to `/vil/pose`", _delays([flight.pose_ms for flight in flights])
    searches = [f.parts_ms[f.is_searching].sum(axis=1) for f in flights if f.is_searching.any()]
    if searches:
        yield "To `/vil/odometry`, while the whole map is searched", _delays(searches)
    for k, part in enumerate(_PARTS):
        yield f"The part of the {part}", _delays([flight.parts_ms[:, k] for flight in flights])
    own, resident = (span(mb, 0) for mb in np.transpose([flight.memory_mb for flight in flights]))
    yield "Memory", f"{own} MB; {resident} MB if each process counts the pages that they share"


def delay_rows(runs: int = RUNS) -> Iterator[Row]:
    yield from live_rows(HALL, kept_map(EUROC / "MH_01_survey"), runs)


def room_rows(runs: int = RUNS) -> Iterator[Row]:
    yield from live_rows(ROOM, kept_map(EUROC / "V1_01_survey"), runs)


def main(arguments: Sequence[str] = ()) -> None:
    parts = {
        "start": lambda: start_rows(given.runs),
        "hall": lambda: delay_rows(given.runs),
        "room": lambda: room_rows(given.runs),
        "stereo": lambda: lap_rows(given.minutes, in_real_time=True),
        "memory": lambda: lap_rows(given.minutes, in_real_time=False),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--runs", type=int, default=RUNS, help="of start, hall and room")
    parser.add_argument("--minutes", type=float, default=60.0, help="of data, in stereo and memory")
    given = parser.parse_args(arguments)
    for name in [given.part] if given.part else list(parts)[:-1]:  # the last stands in for stereo
        print_table(f"Live: {name}", ["Case", "Measured"], list(parts[name]()))


if __name__ == "__main__":
    use_one_thread()
    main(sys.argv[1:])
