"""What the system costs offline, in tracking floors. Run it on an idle machine."""

import copy
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from vil_localizer.formats import open_recording
from vil_localizer.fusion.measurements.matches import update_from_answer
from vil_localizer.fusion.measurements.window import one_match_a_track
from vil_localizer.maps import Map
from vil_localizer.pipeline import Pipeline

from .clouds import KITTI
from .common import (
    OUT,
    cost_of,
    first_pose,
    point_map,
    print_table,
    rough_start,
    tracking_floor_ms,
    vil,
)
from .points import EUROC, HALL, ROOM, Row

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
        msckf, points = fuser._life.msckf, one_match_a_track(answer.points)[:100]
        for _ in range(REPEATS if msckf and len(points) == 100 else 0):
            context = copy.deepcopy(msckf._context)
            clone, start = (
                context.filter.clones.stamps_ns.index(answer.stamp_ns),
                time.process_time(),
            )
            assert update_from_answer(
                context,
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


def main() -> None:
    print_table(
        "Cost of `vil localize`",
        ["Case", "Floors", "Whole process", "ms", *STAGES],
        list(offline_rows()),
    )
    print_table("Cost of the filter", ["Case", "Measured"], [update_row()])
