"""A run's summary in words, for the terminal and the report."""

from typing import Any

from .summary import DROPPED_FRAMES
from .verdict import Verdict


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """For the terminal, where the last lines are the ones read."""
    verdict = Verdict(**summary["verdict"])
    causes = verdict.causes if verdict.grade != "good" else []
    return [
        *measured_rows(summary),
        ("Verdict", verdict.headline),
        *(("", cause) for cause in causes),
        *(("To change", change) for change in verdict.changes),
    ]


def measured_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    frames, rows = summary["frames"], []
    if problem := summary.get("problem"):
        rows.append(("Problem", problem))
    rows += [("Noticed", note) for note in summary["notes"]]
    rows += [("Corrected", f"{name}: {text}") for name, text in summary["corrections"].items()]
    if summary["map"] is not None:
        text = f"{summary['frames_by_status']['localized']} of {frames} frames"
        if summary["first_map_pose_s"] is None:
            rows.append(("Localized", f"{text}: not localized"))
        else:
            rows.append(("Localized", f"{text}, first after {summary['first_map_pose_s']:.2f} s"))
    if summary["first_odometry_s"] is None:
        rows.append(("Odometry", "never started"))
    else:
        rows.append(("Odometry", f"started after {summary['first_odometry_s']:.2f} s"))
    dropped = [
        f"{name}: {count}"
        for name, count in summary["counts"].items()
        if name in DROPPED_FRAMES or name.startswith("IMU samples")
    ]
    if dropped:
        rows.append(("Dropped", "; ".join(dropped)))
    if error := summary["map_error"]:
        metres = f"RMSE {error['rmse']:.3f} m, largest {error['max']:.3f} m"
        rows.append(
            ("Error in the map", f"{metres}, {error['rotation_rmse_deg']:.2f}° (unaligned)")
        )
        rows.append(
            ("Mean NEES", f"{error['mean_nees']:.1f} (6 if covariance and reference are right)")
        )
    if error := summary["odometry_error"]:
        rows.append(("Odometry error", f"RMSE {error['rmse']:.3f} m (SE(3)-aligned)"))
    rows.append(("CPU", f"{summary['cpu_ms_a_frame']:.1f} ms a frame"))
    return rows
