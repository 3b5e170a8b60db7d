"""What the system costs, offline and live, in tracking floors. Run it on an idle machine."""

import compileall
import copy
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from vil_localizer.formats import open_recording, stamp_of
from vil_localizer.fusion.measurements.budget import InformationBudget
from vil_localizer.fusion.measurements.matches import update_from_answer
from vil_localizer.fusion.measurements.window import one_match_a_track
from vil_localizer.maps import Map
from vil_localizer.messages import ImuSample
from vil_localizer.nodes.entry import NODE_CLASSES
from vil_localizer.pipeline import Pipeline

from .clouds import KITTI
from .common import (
    OUT,
    ROOT,
    cost_of,
    first_pose,
    point_map,
    print_table,
    rough_start,
    tracking_floor_ms,
    vil,
    without_reference,
)
from .points import EUROC, HALL, ROOM, Row
from .ros_graph import RosGraph

REPEATS = 7
STAGES = ("reading", "decoding", "tracks", "keypoints", "map server", "pose solver", "fuser")


def _span(runs_ms: list[float], floor_ms: float) -> str:
    return f"{min(runs_ms) / floor_ms:.1f} to {max(runs_ms) / floor_ms:.1f}"


def offline_row(name: str, query: Path, map_path: Path | None, *options: object) -> list[str]:
    cost = cost_of(query, map_path, *options, repeats=REPEATS)
    shares = [f"{cost.shares.get(stage, 0):.0%}" for stage in STAGES]
    floors = f"{cost.ms / cost.floor_ms:.1f} ({_span(cost.runs_ms, cost.floor_ms)})"
    return [name, floors, _span(cost.processes_ms, cost.floor_ms), f"{cost.ms:.1f}", *shares]


def offline_rows() -> Iterator[list[str]]:
    lines, cloud, drive = OUT / "maps" / "V1_lines", OUT / "maps" / "kitti", KITTI / "drive.bag"
    vil("map", "add-lines", lines, EUROC / "V1_lines.txt")
    vil("map", "add-cloud", cloud, KITTI / "cloud.ply")
    yield offline_row("`MH_05_flight`, no map", HALL, None)
    yield offline_row("`MH_05_flight`, landmarks", HALL, point_map(EUROC / "MH_01_survey"))
    yield offline_row("`V1_01_flight`, landmarks", ROOM, point_map(EUROC / "V1_01_survey"))
    yield offline_row(
        "`V1_01_flight`, lines", ROOM, lines, *rough_start(first_pose(ROOM), 0, 0.2, 3)
    )
    start = rough_start(first_pose(drive), 0, 0.5, 2)
    yield offline_row("`kitti_0013`, cloud", drive, cloud, "--calib", KITTI, *start)


def _update_ms() -> float:
    """Each of the room flight's answers, cut to 100 matches, on a copy of the running filter."""
    recording, times = open_recording(ROOM), []
    pipeline = Pipeline(recording.calibration(), Map(point_map(EUROC / "V1_01_survey")))
    pipeline.features.on_prediction = lambda prediction: None  # ask on every keyframe
    fuser, on_answer = pipeline.fuser, pipeline.fuser.on_answer

    def timed(answer):
        msckf, points = fuser._msckf, one_match_a_track(answer.points)[:100]
        for _ in range(REPEATS if msckf and len(points) == 100 else 0):
            context = copy.deepcopy(msckf._context)
            clone, start = (
                context.filter.clones.stamps_ns.index(answer.stamp_ns),
                time.process_time(),
            )
            assert update_from_answer(
                context,
                InformationBudget(),
                replace(answer, points=points, lines=answer.lines[:0]),
                clone,
            )
            times.append(1e3 * (time.process_time() - start))
        on_answer(answer)

    fuser.on_answer = timed
    list(pipeline.run(recording.events()))
    return float(np.median(times))


def update_row() -> Row:
    rounds = [(_update_ms(), tracking_floor_ms(open_recording(ROOM))) for _ in range(REPEATS)]
    ms, floor = np.mean(rounds, axis=0)
    return "One map update with 100 matches", f"{ms / floor:.2f} floors ({ms:.1f} ms)"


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
    print_table(
        "Cost of `vil localize`",
        ["Case", "Floors", "Whole process", "ms", *STAGES],
        list(offline_rows()),
    )
    rows = [
        *live_rows(HALL, point_map(EUROC / "MH_01_survey")),
        *live_rows(ROOM, point_map(EUROC / "V1_01_survey")),
        start_row(),
        update_row(),
    ]
    print_table("Cost live", ["Case", "Measured"], rows)
