"""Runs the pipeline over a recording, and writes the results folder."""

import json
import logging
import time
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from .._base import NS_PER_S, Array, Progress, silent
from ..config import Config
from ..errors import InputError
from ..formats import Recording, write_config
from ..fusion import NO_COMMON_TIME
from ..geometry import CLOCK, Rig, Trajectory
from ..maps import Map
from ..pipeline import Pipeline
from .metrics import Alignment, Comparison, compare
from .run_log import RunLog
from .summary import run_summary
from .verdict import verdict_of

_log = logging.getLogger(__name__)
_REFERENCE_ON_CAMERA_CLOCK = (
    "the reference poses fit the images' stamps better than the IMU's corrected clock, so errors "
    "are measured at those stamps"
)


def _reference_for_judging(recording: Recording) -> Trajectory | None:
    try:
        return recording.reference_poses()
    except InputError as error:
        _log.warning("no errors are reported: %s", error)
        return None


def _on_camera_clock(
    reference: Trajectory, recording: Recording, pipeline: Pipeline, log: RunLog
) -> tuple[Trajectory, list[str]]:
    """Poses are stamped as their images. Also a note, if the reference is not on the IMU's clock.

    Where the clock offset proved wrong, the reference may keep either clock, so the poses choose.
    """

    def shifted(rig: Rig) -> Trajectory:
        return Trajectory(
            reference.stamps_ns - round(rig.time_offset_s * NS_PER_S), reference.poses
        )

    stated, refined = shifted(recording.calibration()), pipeline.fuser.calibration()
    if refined is None or CLOCK not in pipeline.fuser.corrections:
        return stated, []
    corrected = shifted(refined.rig)
    as_stated, on_imu = (_compared(log.in_map.trajectory(), r, "none") for r in (stated, corrected))
    if as_stated and on_imu and as_stated.rmse < on_imu.rmse:
        return stated, [_REFERENCE_ON_CAMERA_CLOCK]
    return corrected, []


def _compared(
    estimate: Trajectory, reference: Trajectory | None, alignment: Alignment
) -> Comparison | None:
    if reference is None or reference.covers(estimate.stamps_ns).sum() < 3:
        return None
    return compare(estimate, reference, alignment)


def _logged_run(
    pipeline: Pipeline, recording: Recording, folder: Path, config: Config, progress: Progress
) -> RunLog:
    """Earlier results are cleared only once the first frame has been accepted."""
    before, estimates = time.process_time(), pipeline.run(recording.all_events())
    if (first := next(estimates, None)) is None:
        raise InputError(f"{recording.path}: {pipeline.fuser.problem or NO_COMMON_TIME}")
    for stale in ("summary.json", "report.html"):
        (folder / stale).unlink(missing_ok=True)
    write_config(folder / "config.yaml", config)
    with RunLog(folder) as log:
        for estimate in progress(chain([first], estimates), "Localizing", recording.frame_count):
            now = time.process_time()
            log.add(estimate, now - before)
            log.keyframes.add(pipeline.last_keyframe)
            before = now
    return log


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
    for warm_up in pipeline.warm_up_steps():
        warm_up()
    pipeline.fuser.set_base(recording.base_mount())
    if T_map_imu_start is not None:
        pipeline.fuser.set_initial_pose(T_map_imu_start)
    folder.mkdir(parents=True, exist_ok=True)
    log = _logged_run(pipeline, recording, folder, config, progress)

    # Estimation is over; only now are the reference poses read.
    reference = _reference_for_judging(recording)
    notes = recording.notes + pipeline.features.notes
    if reference is not None:
        reference, of_clock = _on_camera_clock(reference, recording, pipeline, log)
        notes += of_clock
    in_map = _compared(log.in_map.trajectory(), reference, "none")
    in_odom = _compared(log.in_odom.trajectory(), reference, "se3")
    summary = {"recording": str(recording.path), "map": str(map_.path) if map_ else None}
    summary |= run_summary(log, pipeline, recording.frame_count)
    results: dict[str, Any] = {
        **summary,
        "notes": notes,
        "map_error": in_map
        and in_map.summary() | {"mean_nees": float(in_map.nees(log.covariances).mean())},
        "odometry_error": in_odom and in_odom.summary(),
    }
    results["verdict"] = asdict(verdict_of(results))
    (folder / "summary.json").write_text(json.dumps(results, indent=2) + "\n", encoding="utf-8")
    camera = recording.calibration().lead
    from .report import write_report  # matplotlib is slow to import

    write_report(folder / "report.html", results, log, map_, reference, in_map, in_odom, camera)
    return results
