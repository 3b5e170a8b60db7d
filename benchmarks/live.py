"""What the nodes cost, and how soon they start and answer. Run it on an idle machine."""

import compileall
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from vil_localizer.formats import open_recording, stamp_of
from vil_localizer.messages import ImuSample
from vil_localizer.nodes.entry import NODE_CLASSES

from .common import (
    ROOT,
    point_map,
    print_table,
    tracking_floor_ms,
    without_reference,
)
from .points import EUROC, HALL, ROOM, Row
from .ros_graph import RosGraph

REPEATS = 7


def _cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def memory_mb(nodes: list[psutil.Process]) -> tuple[float, float]:
    sizes = [node.memory_full_info() for node in nodes]
    return sum(size.pss for size in sizes) / 1e6, sum(size.rss for size in sizes) / 1e6


def live_rows(query: Path, map_path: Path) -> Iterator[Row]:
    recording = open_recording(query)
    sent = sum(isinstance(event, ImuSample) for event in recording.events())
    floor_before = tracking_floor_ms(recording)
    with RosGraph(check_fields=False) as graph:
        graph.listen("/vil/pose", PoseWithCovarianceStamped)
        graph.listen("/vil/odometry", Odometry)
        graph.listen("/vil/keypoints", PointCloud2)
        graph.listen("/diagnostics", DiagnosticArray)
        live = graph.vil("live", "--calib", query, "--map", map_path, stderr=subprocess.DEVNULL)
        graph.wait_for_stages()
        nodes = psutil.Process(live.pid).children()
        player = graph.vil("play", without_reference(query), "--stamp-now")
        graph.spin_until(lambda: graph.heard["/vil/keypoints"])  # from the first image
        before = np.array([_cpu_seconds(node) for node in nodes])
        graph.spin_until(lambda: player.poll() is not None)
        ms = 1e3 * ([_cpu_seconds(node) for node in nodes] - before) / recording.frame_count
        graph.spin_for(1.5)
        names, memory = [node.cmdline()[3] for node in nodes], memory_mb(nodes)
    reports = [
        m.status[0] for m in graph.heard["/diagnostics"] if m.status[0].name.endswith("fuser")
    ]
    heard = next(int(v.value) for v in reports[-1].values if v.key == "IMU messages")
    floor = (floor_before + tracking_floor_ms(recording)) / 2
    each = ", ".join(f"{n} {t:.1f}" for n, t in zip(names, ms, strict=True))
    cost = f"{ms.sum() / floor:.1f} floors ({each} ms); {sent - heard} of {sent} lost"
    yield f"`{query.name}`: four nodes together; IMU messages", cost

    stamps = np.array([stamp_of(message) for message in graph.heard["/vil/pose"]]) / 1e9
    delays = 1e3 * (graph.arrivals["/vil/pose"] - stamps)
    queries = np.array([stamp_of(message) for message in graph.heard["/vil/keypoints"]]) / 1e9
    since_query = stamps - queries[np.searchsorted(queries, stamps + 1e-4) - 1]
    during = delays[(since_query > 0.01) & (since_query < 0.16)]
    measured = (
        f"median {np.median(delays):.0f} ms; 99th percentile {np.percentile(delays, 99):.0f} ms, "
        f"and {np.percentile(during, 99):.0f} ms in the three frames after a query starts; "
        f"at most {delays.max():.0f} ms"
    )
    yield "From image stamp to `/vil/pose`", measured
    yield (
        "Memory of the four",
        "{:.0f} MB; {:.0f} MB if each counts the pages that they share".format(*memory),
    )


def _seconds_until(word: str, *arguments: object) -> float:
    start = time.monotonic()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        next(line for line in process.stdout if word in line)
        seconds = time.monotonic() - start
        process.terminate()
    return seconds


def start_row() -> Row:
    compileall.compile_dir(ROOT / "vil_localizer", quiet=1)  # as pip does on installing
    parameters = (
        "--ros-args",
        "-p",
        f"calib:={ROOM}",
        "-p",
        f"map:={point_map(EUROC / 'V1_01_survey')}",
    )
    commands = [("-m", "vil_localizer.nodes", name, *parameters) for name in NODE_CLASSES]
    commands.append(("-uc", "import numpy, numba, cv2, rclpy; print('ready')"))
    with RosGraph():  # for its private domain
        rounds = [[_seconds_until("ready", *c) for c in commands] for _ in range(3 * REPEATS)]
    *nodes, imports = np.median(rounds, axis=0)
    ratios = ", ".join(
        f"{name} {s / imports:.1f}" for name, s in zip(NODE_CLASSES, nodes, strict=True)
    )
    return (
        "Each node's start, against importing numpy, numba, OpenCV and rclpy",
        f"{ratios} times {imports:.2f} s",
    )


def main() -> None:
    rows = [
        *live_rows(HALL, point_map(EUROC / "MH_01_survey")),
        *live_rows(ROOM, point_map(EUROC / "V1_01_survey")),
        start_row(),
    ]
    print_table("Cost live", ["Case", "Measured"], rows)
