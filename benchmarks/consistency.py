"""Whether the covariance is honest: on flights with an exact calibration, and before one wall."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.formats import open_recording
from vil_localizer.formats.calibration import write_kalibr
from vil_localizer.geometry import EXACT, Rig, make_transform, pose_error
from vil_localizer.maps import Map
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.motion import measure
from vil_localizer.simulation.record import record
from vil_localizer.simulation.scene import room

from .clouds import CLOUD
from .common import OUT, localize, point_map, print_table, rendered
from .growth import LAP_S, RIG, noisy_lap
from .lines import LINES
from .points import FLIGHTS, ROOMS, made_up_flight, made_up_survey
from .replay import Clip, Trial, replay, span
from .scans import ROUGH, Kind, room_scan

WALL_LAPS, WALL_ERROR = 30, 0.02


def _scan_map(kind: Kind, scene: int) -> Map:
    return kind.scan_map(f"whole{scene}", lambda: room_scan(1_000_000, room(scene)))()


def flight_rows() -> Iterator[list[str]]:
    results: dict[str, list[tuple[float, float]]] = {"points": [], "lines": [], "cloud": []}
    calibration = OUT / "exact.yaml"
    OUT.mkdir(parents=True, exist_ok=True)
    write_kalibr(calibration, replace(RIG, sigmas=EXACT))
    for seed in range(FLIGHTS):
        flight, scene = made_up_flight(seed), seed % ROOMS
        run = localize(
            flight, point_map(made_up_survey(scene)), "--calib", calibration, tag="_exact"
        )
        results["points"].append((run.nees, run.in_map.rmse))
        clip = Clip.of_recording(open_recording(flight, calibration))
        for kind in (LINES, CLOUD):
            if len(trial := replay(clip, _scan_map(kind, scene), ROUGH(clip, seed))):
                results[kind.name].append((trial.nees().mean(), trial.rmse))
    for name, found in results.items():
        nees, rmse = np.transpose(found)
        yield [
            name,
            f"{len(found)} of {FLIGHTS}",
            f"{nees.mean():.1f}",
            span(nees, 1),
            span(rmse, 3),
        ]


def _swaying(seconds: Array) -> Array:
    """From side to side, facing the wall at the room's far end."""
    places = np.outer(np.sin(2 * np.pi * seconds / 5), [0, 0.4, 0]) + np.array([1.0, 0.5, 1.5])
    return make_transform(np.tile(np.eye(3), (len(seconds), 1, 1)), places)


def _before_the_wall(map_: Map, rig: Rig) -> Trial:
    """One rendered lap again and again, with fresh IMU noise, in a map that is off along x."""
    render = partial(record, panels=room(0), rig=RIG, seed=0, rate_hz=5)
    motion = measure(_swaying, LAP_S, None, 0)
    recording = open_recording(rendered("before_a_wall", partial(render, motion=motion)))
    events, truth = list(recording.events()), recording.reference_poses()
    pipeline, first_ns = Pipeline(rig, map_), events[0].stamp_ns
    pipeline.fuser.set_initial_pose(truth.poses[0])
    laps = (pipeline.run(noisy_lap(events, lap)) for lap in range(WALL_LAPS))
    located = [(e.stamp_ns, e.T_map_imu, e.covariance) for lap in laps for e in lap]
    stamps, poses, covariances = map(
        np.array, zip(*(r for r in located if r[1] is not None), strict=True)
    )
    true = truth.at(first_ns + (stamps - first_ns) % (LAP_S * NS_PER_S))
    true[:, 0, 3] += WALL_ERROR
    return Trial((stamps - first_ns) / NS_PER_S, pose_error(true, poses), covariances)


def wall_rows() -> Iterator[list[str]]:
    maps: dict[str, Callable[[], Map]] = {"points": lambda: Map(point_map(made_up_survey(0)))}
    maps |= {kind.name: partial(_scan_map, kind, 0) for kind in (LINES, CLOUD)}
    for name, map_ in maps.items():
        for calibration, rig in (("usual", RIG), ("exact", replace(RIG, sigmas=EXACT))):
            trial = _before_the_wall(map_(), rig)
            sigmas, last = (
                np.sqrt(trial.covariances[:, 0, 0]),
                trial.seconds > trial.seconds[-1] - LAP_S,
            )
            second = (trial.seconds // LAP_S) == 1
            millimetres = sigmas[second], sigmas[last], np.abs(trial.errors[last, 0])
            yield [
                name,
                calibration,
                str(len(trial)),
                *(f"{1e3 * v.mean():.1f}" for v in millimetres),
            ]


def main() -> None:
    header = ["Map", "Localized", "Mean NEES", "By flight", "RMSE (m)"]
    print_table("Rendered flights, with a calibration stated as exact", header, list(flight_rows()))
    header = ["Map", "Calibration", "Poses", "σ at 30 s (mm)", "σ at 10 min", "Error at 10 min"]
    print_table("Ten minutes before a wall that is 2 cm off", header, list(wall_rows()))
