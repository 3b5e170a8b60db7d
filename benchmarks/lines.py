"""Localization against lines: a real line map, lines from a rendered scan, and a plain corridor."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import laspy
import numpy as np

from vil_localizer._base import Array
from vil_localizer.config import Config
from vil_localizer.features import FeatureExtractor
from vil_localizer.formats import open_recording, read_lines
from vil_localizer.geometry.segments import lengths, points_along
from vil_localizer.mapping import add_lines
from vil_localizer.maps import Map
from vil_localizer.matching import MapServer
from vil_localizer.messages import LineMatches, Prediction
from vil_localizer.simulation.motion import measure
from vil_localizer.simulation.places import corridor, straight_path
from vil_localizer.simulation.record import default_rig, record
from vil_localizer.simulation.scanner import true_edges
from vil_localizer.simulation.scene import room
from vil_localizer.solvers import PoseSolver

from .common import (
    OUT,
    measured_vil,
    point_map,
    print_table,
    rendered,
)
from .points import EUROC, Row
from .replay import HEADER, row
from .scans import ROUGH, SURVEY, Case, Kind, add_edges, off_by, print_cases, room_scan, runs, stops

LINES = Kind("lines", add_lines, add_edges, lambda: read_lines(EUROC / "V1_lines.txt"))


def rest_rows() -> Iterator[list[str]]:
    """Every view of the survey. The odd ones had no part in tuning."""
    starts = {"exact start": (off_by(0, 0), 1), "two rough starts each": (ROUGH, 2)}
    for first, views in enumerate(("Even views", "Odd views")):
        for name, (start, repeats) in starts.items():
            clips = partial(list, stops(SURVEY, first, 2) * repeats)
            trials = list(runs(clips, LINES.room_map(), start))
            worst = np.array([trial.distances.max() for trial in trials if len(trial)])
            yield [
                *row(f"{views}, {name}", trials),
                f"{worst.max():.3f}",
                str((worst > 0.07).sum()),
            ]


def single_view_cases() -> Iterator[Case]:
    """What one view must find by itself in the whole map, and what it must refuse."""
    views = partial(stops, SURVEY, 1, 4)
    mirrored, twins = LINES.mirrored_map(), LINES.twin_map()
    yield "At rest at every fourth view, no start", runs(views, LINES.room_map())
    yield "The same in the room twice", runs(views, twins)
    yield "The same in the room mirrored, rough start", runs(views, mirrored, ROUGH)


def share_near(segments: Array, others: Array, tolerance: float = 0.03) -> Array:
    """Of each segment's length, the share that is within the tolerance of one of the others."""
    samples = points_along(segments, np.linspace(0.02, 0.98, 25)[None])[:, :, None] - others[:, 0]
    along = others[:, 1] - others[:, 0]
    shares = np.clip((samples * along).sum(axis=3) / (along * along).sum(axis=1), 0, 1)
    return (
        np.linalg.norm(samples - shares[..., None] * along, axis=3).min(axis=2) < tolerance
    ).mean(axis=1)


def extraction_quality(found: Array) -> tuple[float, float]:
    """The share of true edges over 0.5 m that are mostly found, and of found length on one."""
    edges = true_edges(room(0))
    recall = (share_near(edges[lengths(edges) > 0.5], found) > 0.5).mean()
    return float(recall), float(np.average(share_near(found, edges), weights=lengths(found)))


def extraction_rows() -> Iterator[Row]:
    header = laspy.LasHeader()
    header.scales, path, file = [1e-4] * 3, OUT / "maps" / "scanned_room", OUT / "room.las"
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = room_scan(10_000_000).T
    scan.write(file)
    del scan
    seconds, megabytes = measured_vil("map", "add-cloud", path, file, "--extract-lines")
    yield (
        "Rendered: extraction from 10 million points",
        f"{megabytes / 1e3:.1f} GB, {seconds:.0f} s of CPU",
    )
    lines = Map(path).sample("lines", 10**6)
    yield (
        "True edges over 0.5 m found; output on true edges",
        "{:.0%}; {:.0%}".format(*extraction_quality(lines)),
    )


def corridor_walk(seed: int, rate_hz: float, stereo: bool) -> Path:
    def render(folder: Path) -> None:
        rig = default_rig(stereo)
        path = straight_path(seed, np.array([0, 0.7 * (seed - 0.5), 1.6 - 0.5 * seed]), 1.0, 1.0)
        record(
            folder,
            corridor(0, 24, detail=0.0),
            rig,
            measure(path, 22, rig.imu_noise, seed),
            seed,
            rate_hz,
        )

    return rendered(f"corridor{seed}", render)


def corridor_row() -> Row:
    query, config = open_recording(corridor_walk(1, 5, False)), Config(keyframe_interval_s=0.1)
    rig, truth = query.calibration(), query.reference_poses()
    server = MapServer(Map(point_map(corridor_walk(0, 8, True))), rig.cameras[0])
    extractor, solver, errors = FeatureExtractor(rig, config), PoseSolver(rig, config), []
    extractor.needs = server.needs
    for frame in (stored.load() for stored in query.frames()):
        T = truth.at(np.array([frame.stamp_ns]))[0] @ rig.cameras[0].T_imu_camera
        matches = server.match(
            extractor.describe(frame, extractor.track(frame)),
            Prediction(frame.stamp_ns, -T[2, :3], 0.5),
        )
        answers = solver.solve(replace(matches, lines=LineMatches())), solver.solve(matches)
        errors.append([np.linalg.norm(answer.T_map_camera[:3, 3] - T[:3, 3]) for answer in answers])
    right, wrong = (np.array(errors) < 0.2).sum(axis=0), (np.array(errors) >= 0.2).sum(axis=0)
    measured = (
        f"points {right[0]} ({wrong[0]} beyond), points and lines {right[1]} ({wrong[1]} "
        f"beyond), of {len(errors)}"
    )
    return ("Rendered plain corridor: single frames placed within 0.2 m, no prior", measured)


def main() -> None:
    print_cases("Lines: real", [*LINES.real_cases(), *single_view_cases()])
    print_table("Lines: at rest", [*HEADER, "Worst (m)", "Runs over 0.07 m"], list(rest_rows()))
    print_cases("Lines: rendered", LINES.rendered_cases())
    print_table("Lines: more", ["Case", "Measured"], [*extraction_rows(), corridor_row()])
