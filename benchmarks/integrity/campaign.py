"""The random runs, the fixed rows, and one run on its own."""

import csv
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common import OUT, print_table
from .cases import GROUP, SEEDS, Case, draw_case, parse_faults, scene_of
from .report import csv_row, plot, print_tables
from .scenes import HALL_POINTS, HALL_YAW_DEG, VICON_POINTS
from .trial import Result, run_case

FRAMES = 20_000
ROOM_FAULTS = (
    "late=70 turned=6 moved=0.05 zoom=0.5 zoom=0.9 accel=1.02 noise=30 repeat=3 dots=1000 "
    "body=0.25 stuck=2 two_imus"
)
HALL_FAULTS = "late=-90 turned=3 moved=0.05 accel=1.02 noise=30"


def _quieten() -> None:
    logging.getLogger("vil_localizer").setLevel(logging.ERROR)


def _groups(seeds: str, frames: int, only: str) -> Iterator[list[Result]]:
    for first in SEEDS[seeds][::GROUP]:
        if frames > 0 and only in scene_of(first).name:
            group = [run_case(draw_case(first + k)) for k in range(GROUP)]
            frames -= sum(result.frames for result in group[1:])
            yield group


def campaign(seeds: str = "reporting", frames: int = FRAMES, only: str = "") -> None:
    """Until so many frames have had faults; the clean runs come on top."""
    _quieten()
    OUT.mkdir(parents=True, exist_ok=True)
    results: list[Result] = []
    with (OUT / f"integrity_{seeds}.csv").open("w", newline="", buffering=1) as file:
        writer = csv.writer(file)
        for group in _groups(seeds, frames, only):
            rows = [csv_row(result, group[0]) for result in group]
            writer.writerows([rows[0].keys()] * (not results) + [row.values() for row in rows])
            results += group
    if not results:
        raise SystemExit(f"nothing was run: no frames were asked for, or no scene is '{only}'")
    print_tables(results, seeds)
    plot(results, OUT / f"integrity_{seeds}.png")


def _fixed_row(result: Result) -> list[object]:
    case, poses = result.case, f"{result.poses} of {result.frames}"
    errors = f"{result.verdict.rmse:.3f}"
    if case.scene is HALL_POINTS:
        errors += f" ({result.uncorrected.rmse:.3f} with the {HALL_YAW_DEG}° left in)"
    counts = result.misleading(3), result.misleading(6)
    return [case.scene.name, f"`{case.fault_words}`", poses, *counts, errors, result.crash]


def fixed_rows() -> None:
    _quieten()
    cases = [Case(0, VICON_POINTS, parse_faults(w.split())) for w in ["", *ROOM_FAULTS.split()]]
    cases += [Case(0, HALL_POINTS, parse_faults(words.split())) for words in ("", HALL_FAULTS)]
    header = ["Scene", "Faults", "Poses", "Misleading, 3-DoF", "6-DoF", "RMSE (m)", "Crash"]
    print_table("Chosen faults, whole clips", header, [_fixed_row(run_case(c)) for c in cases])


def _spells(result: Result, freedoms: int) -> Iterator[tuple[float, str]]:
    """Each unbroken run of misleading poses."""
    verdict = result.verdict
    rows = np.flatnonzero(verdict.is_misleading(freedoms))
    for spell in filter(len, np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)):
        worst = spell[verdict.excess(freedoms)[spell].argmax()]
        degrees = np.degrees(np.linalg.norm(verdict.errors[worst, 3:]))
        yield (
            result.seconds[spell[0]],
            f"MISLEADING by {freedoms}-DoF until {result.seconds[spell[-1]]:.2f} s, {len(spell)} "
            f"poses; at worst {verdict.distances[worst]:.3f} m and {degrees:.1f}° off, "
            f"{verdict.excess(freedoms)[worst]:.1f} times the bound",
        )


def repeat(seed: int, faults: list[str] | None = None) -> None:
    _quieten()
    case = draw_case(seed)
    result = run_case(case if faults is None else replace(case, faults=parse_faults(faults)))
    print(f"\nSeed {seed}: {case.scene.name}, from {case.start_s} s; {result.case.fault_words}")
    lines = [*result.story, *_spells(result, 3), *_spells(result, 6)]
    for second, text in sorted(lines, key=lambda line: line[0]):
        print(f"{second:6.2f} s  {text}")
    print(f"{result.poses} poses in {result.frames} frames, RMSE {result.verdict.rmse:.3f} m")
    print(result.crash or result.problem, flush=True)


def main() -> None:
    fixed_rows()
    campaign()
