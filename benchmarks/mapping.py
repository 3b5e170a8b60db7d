"""Maps made without poses: accuracy, false loops and cost."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from vil_localizer.evaluation import compare
from vil_localizer.formats import read_trajectory
from vil_localizer.geometry.trajectory import merged
from vil_localizer.simulation.motion import measure
from vil_localizer.simulation.places import corridor, straight_path
from vil_localizer.simulation.record import default_rig, record

from .common import OUT, localize, measured_vil, print_table, rendered, without_reference
from .points import EUROC, HALL, Row, rendered_flight

SECTION = 12.0


def build(*recordings: Path) -> tuple[Path, float, float]:
    """The map, and the build's CPU seconds and peak megabytes."""
    path = OUT / "maps" / "_".join(["unposed", *(recording.name for recording in recordings)])
    return path, *measured_vil("map", "build", *map(without_reference, recordings), "-o", path)


def look_alike_corridors(sections: float) -> Path:
    """One straight walk through copies of one corridor, so that any loop at all is false."""

    def render(folder: Path) -> None:
        rig, path = default_rig(False), straight_path(0, np.array([0, 0, 1.4]), 1.2, 1.0)
        walls = [
            panel
            for panel in corridor(0, SECTION - 6, detail=1.0)
            if panel.across[0] or panel.up[1] + panel.across[1] < 2
        ]
        panels = [
            replace(p, corner=p.corner + np.array([k * SECTION, 0, 0]))
            for k in range(int(sections) + 3)
            for p in walls
        ]
        record(
            folder, panels, rig, measure(path, sections * SECTION / 1.2, rig.imu_noise, 0), 0, 10
        )

    return rendered(f"look_alike{sections}", render)


def rows() -> Iterator[Row]:
    path, seconds, _ = build(HALL)
    own, truth = read_trajectory(path / "trajectory.tum"), read_trajectory(HALL)
    measured = (
        f"{compare(own, truth, 'se3').rmse:.3f} m; scale off by "
        f"{abs(compare(own, truth, 'sim3').scale - 1):.1%}"
    )
    yield "Real: `MH_05_flight`, aligned", measured
    localizing = measured_vil(
        "localize", without_reference(HALL), "--map", path, "-o", OUT / "runs" / "own_map"
    )[0]
    yield (
        "CPU of that build, against localizing the recording in it",
        f"{seconds / localizing:.1f} times ({seconds:.0f} s)",
    )

    both = EUROC / "MH_01_survey", HALL
    own = read_trajectory(build(*both)[0] / "trajectory.tum")
    truths = [read_trajectory(p) for p in both]
    result = compare(own, merged(truths), "se3")
    each = [
        np.sqrt(np.mean(result.distances[t.covers(own.stamps_ns[result.rows])] ** 2))
        for t in truths
    ]
    yield (
        "Real: `MH_01_survey` merged with it, one alignment",
        "{:.3f} m and {:.3f} m".format(*each),
    )

    run = localize(rendered_flight("V1_03"), build(rendered_flight("V1_02"))[0])
    error = compare(read_trajectory(run.folder / "trajectory.tum"), run.truth, "se3").rmse
    yield (
        "Rendered, real IMU: `V1_03_motion` in the map of `V1_02_motion`, aligned",
        f"{run.frames} of {run.summary['frames']} frames, {error:.3f} m",
    )

    (_, short_s, short_mb), (path, long_s, long_mb) = (
        build(look_alike_corridors(count)) for count in (1, 10)
    )
    result = compare(
        read_trajectory(path / "trajectory.tum"), read_trajectory(look_alike_corridors(10)), "se3"
    )
    yield (
        "Rendered: ten identical 12 m corridors in a row",
        f"largest error {result.distances.max():.2f} m; one false loop would make it 6 m",
    )
    yield (
        "Building those ten, against one",
        f"{long_s / short_s:.1f} times the CPU, {long_mb / short_mb:.1f} times the memory",
    )


def main() -> None:
    print_table("Maps without poses", ["Case", "Measured"], list(rows()))
