"""Runs the pipeline over a recording, and writes the results folder."""

import json
import logging
import re
import resource
import time
from pathlib import Path
from typing import Any

from .._progress import Progress, silent
from .._types import NS_PER_S, Array
from ..config import Config
from ..errors import InputError
from ..features._drawing import LinePainter
from ..formats import Recording
from ..formats._settings import write_config
from ..geometry import Trajectory
from ..maps import Map
from ..pipeline import Pipeline
from ._metrics import Alignment, Comparison, compare
from ._run_log import STATUSES, RunLog

_log = logging.getLogger(__name__)


def peak_memory_mb() -> float:
    """Linux's `ru_maxrss` also counts the process that started this one."""
    status = Path("/proc/self/status")
    own = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return (int(own[1]) if own else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024


def _reference_for_judging(recording: Recording) -> Trajectory | None:
    try:
        return recording.reference_poses()
    except InputError as error:
        _log.warning("no errors are reported: %s", error)
        return None


def _compared(
    estimate: Trajectory, reference: Trajectory | None, alignment: Alignment
) -> Comparison | None:
    if reference is None or reference.covers(estimate.stamps_ns).sum() < 3:
        return None
    return compare(estimate, reference, alignment)


def _run_summary(log: RunLog, pipeline: Pipeline) -> dict[str, Any]:
    frames = len(log.stamps_ns)
    firsts = [poses.trajectory().stamps_ns[:1] for poses in (log.in_odom, log.in_map)]
    odometry_s, pose_s = (
        float(f[0] - log.stamps_ns[0]) / NS_PER_S if len(f) else None for f in firsts
    )
    shares = {k: 1e3 * s / sum(log.cpu_ms) for k, s in pipeline.cpu_seconds.items()}
    return {
        "frames": frames,
        "frames_by_status": {s.value: log.statuses.count(k) for k, s in enumerate(STATUSES)},
        "first_odometry_s": odometry_s,
        "first_map_pose_s": pose_s,
        "problem": pipeline.fuser.problem or None,
        "counts": dict(sorted(pipeline.fuser.counts.items())),
        "cpu_ms_a_frame": sum(log.cpu_ms) / frames,
        "cpu_ms_a_frame_by_stage": {k: 1e3 * s / frames for k, s in pipeline.cpu_seconds.items()},
        "cpu_share_by_stage": shares | {"other": max(1 - sum(shares.values()), 0.0)},
        "peak_memory_mb": peak_memory_mb(),
    }


def localize(
    recording: Recording,
    folder: str | Path,
    map_: Map | None = None,
    config: Config | None = None,
    T_map_imu_start: Array | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write the trajectory, odometry, covariance, settings and report. Returns summary.json."""
    folder, config = Path(folder), config or Config()
    if not recording.has_imu:
        raise InputError(f"{recording.path}: has no IMU data, which localizing needs")
    pipeline = Pipeline(recording.calibration(), map_, config)
    for warm_up in progress(
        pipeline.warm_up_steps(), "Loading compiled code (slow the first time)"
    ):
        warm_up()
    if T_map_imu_start is not None:
        pipeline.fuser.set_initial_pose(T_map_imu_start)
    folder.mkdir(parents=True, exist_ok=True)
    for stale in ("summary.json", "report.html"):
        (folder / stale).unlink(missing_ok=True)
    write_config(folder / "config.yaml", config)

    with RunLog(folder) as log:
        before = time.process_time()
        for estimate in progress(
            pipeline.run(recording.events()), "Localizing", recording.frame_count
        ):
            now = time.process_time()
            log.add(estimate, now - before)
            before = now
    if not log.stamps_ns:
        raise InputError(
            f"{recording.path}: images and IMU have no time in common; check their stamps"
        )

    # Estimation is over; only now are the reference poses read.
    reference = _reference_for_judging(recording)
    in_map = _compared(log.in_map.trajectory(), reference, "none")
    in_odom = _compared(log.in_odom.trajectory(), reference, "se3")
    summary = {"recording": str(recording.path), "map": str(map_.path) if map_ else None}
    summary |= _run_summary(log, pipeline)
    results: dict[str, Any] = {
        **summary,
        "map_error": in_map
        and in_map.summary() | {"mean_nees": float(in_map.nees(log.covariances).mean())},
        "odometry_error": in_odom and in_odom.summary(),
    }
    (folder / "summary.json").write_text(json.dumps(results, indent=2) + "\n", encoding="utf-8")
    from ._report import write_report  # matplotlib is slow to import

    line_picture = None
    if pipeline.last_lines:
        frame, segments, answer = pipeline.last_lines
        line_picture = LinePainter(recording.calibration().cameras[0]).draw(
            frame.image, segments, answer
        )
    write_report(
        folder / "report.html", results, log, map_, reference, in_map, in_odom, line_picture
    )
    return results
