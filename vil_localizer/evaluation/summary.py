"""What `summary.json` says of a run's course and its cost."""

import re
import resource
from pathlib import Path
from typing import Any

from .._base import NS_PER_S
from ..pipeline import Pipeline
from .run_log import STATUSES, RunLog

DROPPED_FRAMES = ("frames out of order", "frames without IMU", "frames unreadable")


def peak_memory_mb() -> float:
    """Linux's `ru_maxrss` also counts the process that started this one."""
    status = Path("/proc/self/status")
    own = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return (int(own[1]) if own else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024


def run_summary(log: RunLog, pipeline: Pipeline, recorded_frames: int) -> dict[str, Any]:
    frames = len(log.stamps_ns)
    firsts = [poses.trajectory().stamps_ns[:1] for poses in (log.in_odom, log.in_map)]
    odometry_s, pose_s = (
        float(f[0] - log.stamps_ns[0]) / NS_PER_S if len(f) else None for f in firsts
    )
    shares = {k: 1e3 * s / sum(log.cpu_ms) for k, s in pipeline.cpu_seconds.items()}
    counts = pipeline.fuser.counts.copy()
    counts.update(pipeline.features.counts)
    if (waiting := recorded_frames - frames - sum(counts[name] for name in DROPPED_FRAMES)) > 0:
        counts["frames without IMU"] += waiting  # it never reached them
    ends = [*(index for index, _ in log.changes[1:]), frames]
    return {
        "frames": frames,
        "frames_by_status": {s.value: log.statuses.count(k) for k, s in enumerate(STATUSES)},
        "first_odometry_s": odometry_s,
        "first_map_pose_s": pose_s,
        "problem": pipeline.fuser.problem or None,
        "corrections": pipeline.fuser.corrections,
        "status_changes": [
            {
                "seconds": (log.stamps_ns[index] - log.stamps_ns[0]) / NS_PER_S,
                "status": change.status.value,
                "phase": change.phase,
                "reason": change.reason,
                "frames": end - index,
            }
            for (index, change), end in zip(log.changes, ends, strict=False)
        ],
        "counts": dict(sorted(counts.items())),
        "cpu_ms_a_frame": sum(log.cpu_ms) / frames,
        "cpu_ms_a_frame_by_stage": {k: 1e3 * s / frames for k, s in pipeline.cpu_seconds.items()},
        "cpu_share_by_stage": shares | {"other": max(1 - sum(shares.values()), 0.0)},
        "peak_memory_mb": peak_memory_mb(),
    }
