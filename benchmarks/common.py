"""What the benchmarks share: the data's place, the unit of cost, and table printing."""

import functools
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vil_localizer._base import Array
from vil_localizer.evaluation import Comparison, compare
from vil_localizer.formats import Recording, open_recording, read_trajectory
from vil_localizer.formats.trajectories import tum_line
from vil_localizer.geometry import Trajectory
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.geometry.transforms import make_transform

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("VIL_DATA", ROOT.parent / "shared" / "data"))
OUT = ROOT / "out" / "bench"


def tracking_floor_ms(recording: Recording) -> float:
    """CPU a frame for decoding, KLT, and 200 fresh corners on every tenth frame."""
    files = sorted((recording.path / "mav0/cam0/data").glob("*"))
    loaders = [functools.partial(cv2.imread, str(file), cv2.IMREAD_GRAYSCALE) for file in files]
    if len(loaders) != recording.frame_count:
        loaders = [frame.load_image for frame in recording.frames()]
    previous, corners, count = None, None, 0
    start = time.process_time()
    for count, load in enumerate(loaders, 1):
        image = load()
        if previous is not None and corners is not None and len(corners):
            corners, found, _ = cv2.calcOpticalFlowPyrLK(
                previous, image, corners, None, winSize=(15, 15), maxLevel=3
            )
            corners = corners[found.ravel() == 1]
        if count % 10 == 1:
            corners = cv2.goodFeaturesToTrack(image, 200, 0.01, 15)
        previous = image
    return 1e3 * (time.process_time() - start) / count


@functools.cache
def without_reference(recording: Path) -> Path:
    """The recording's sensors, where its poses cannot be found."""
    if recording.suffix == ".bag":
        link = OUT / "queries" / recording.name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(recording.resolve())
        return link
    folder = OUT / "queries" / recording.name / "mav0"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for sensor in ("cam0", "cam1", "imu0"):
        if (recording / "mav0" / sensor).exists():
            (folder / sensor).symlink_to((recording / "mav0" / sensor).resolve())
    return folder.parent


def vil(*arguments: object) -> None:
    """Run the command as users do, in a process of its own."""
    command = [sys.executable, "-m", "vil_localizer", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def measured_vil(*arguments: object) -> tuple[float, float]:
    """Run the command, and return its CPU seconds and its peak megabytes."""
    script = """import time
from vil_localizer.cli import main
from vil_localizer.evaluation.summary import peak_memory_mb
try:
    main()
finally:
    print(time.process_time(), peak_memory_mb())"""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    seconds, megabytes = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True
    ).stdout.split()[-2:]
    return float(seconds), float(megabytes)


def rendered(name: str, render: Callable[[Path], None]) -> Path:
    """A rendered recording. It is kept between runs; `make clean` removes it."""
    folder = OUT / "rendered" / name
    if not (folder / "mav0/cam0/data.csv").exists():
        shutil.rmtree(folder, ignore_errors=True)
        render(folder)
    return folder


@functools.cache
def point_map(survey: Path) -> Path:
    vil("map", "build", survey, "-o", OUT / "maps" / survey.name)
    return OUT / "maps" / survey.name


@dataclass(frozen=True)
class Run:
    """The results folder of one `vil localize`, beside the truth that it did not see."""

    folder: Path
    truth: Trajectory

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def frames(self) -> int:
        return self.summary["frames_by_status"]["localized"]

    @property
    def in_map(self) -> Comparison:
        return compare(read_trajectory(self.folder / "trajectory.tum"), self.truth)

    @property
    def nees(self) -> float:
        table = np.loadtxt(self.folder / "covariance.csv", delimiter=",", ndmin=2)
        return float(self.in_map.nees(table[:, 1:].reshape(-1, 6, 6)).mean())

    @property
    def odometry_rmse(self) -> float:
        return compare(read_trajectory(self.folder / "odometry.tum"), self.truth, "se3").rmse

    def __str__(self) -> str:
        text = f"{self.frames} of {self.summary['frames']} frames"
        return (
            f"{text}, RMSE {self.in_map.rmse:.3f} m, NEES {self.nees:.1f}" if self.frames else text
        )


def localize(query: Path, map_path: Path | None, *options: object, tag: str = "") -> Run:
    folder = OUT / "runs" / f"{query.name}_in_{map_path.name if map_path else 'no_map'}{tag}"
    with_map = ["--map", map_path] if map_path else []
    vil("localize", without_reference(query), "-o", folder, *with_map, *options)
    return Run(folder, open_recording(query).reference_poses())


def rough_start(truth: Array, seed: int, metres: float, degrees: float) -> list[str]:
    """`--initial-pose`, off by exactly this much in random directions."""
    shift, axis = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    T = make_transform(
        exp_rotation(axis * np.radians(degrees)) @ truth[:3, :3], truth[:3, 3] + metres * shift
    )
    return ["--initial-pose", tum_line(0, T).split(maxsplit=1)[1].strip()]


def first_pose(query: Path) -> Array:
    recording = open_recording(query)
    return recording.reference_poses().at(np.array([next(recording.frames()).stamp_ns]))[0]


@dataclass(frozen=True)
class Cost:
    """CPU a frame in each run: of the frames alone, and of the process with start-up and report."""

    runs_ms: list[float]
    processes_ms: list[float]
    floor_ms: float
    shares: dict[str, float]

    @property
    def ms(self) -> float:
        return float(np.mean(self.runs_ms))

    def __str__(self) -> str:
        floors = self.ms / self.floor_ms
        return f"{floors:.1f} floors ({self.ms:.1f} ms against {self.floor_ms:.1f} ms)"


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cost_of(query: Path, map_path: Path | None, *options: object, repeats: int = 3) -> Cost:
    """Means over runs with floors in between, since a shared machine's speed keeps changing."""
    recording, summaries, processes_ms = open_recording(query), [], []
    localize(query, map_path, *options, tag="_cost")  # compiles what is not yet in the cache
    floors = [tracking_floor_ms(recording)]
    for _ in range(repeats):
        start = _children_cpu_seconds()
        summaries.append(localize(query, map_path, *options, tag="_cost").summary)
        processes_ms.append(1e3 * (_children_cpu_seconds() - start) / summaries[-1]["frames"])
        floors += [tracking_floor_ms(recording), tracking_floor_ms(recording)]
    shares = [summary["cpu_share_by_stage"] for summary in summaries]
    return Cost(
        [summary["cpu_ms_a_frame"] for summary in summaries],
        processes_ms,
        float(np.mean(floors)),
        {stage: float(np.mean([each[stage] for each in shares])) for stage in shares[0]},
    )


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
