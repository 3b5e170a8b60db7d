"""Whether cost and memory grow with the length of a run, or with the size of the map."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from vil_localizer._base import NS_PER_S
from vil_localizer.formats import open_recording
from vil_localizer.maps import Map
from vil_localizer.maps.points import POINTS, PointMap, concatenate_landmarks
from vil_localizer.maps.store import write_layers
from vil_localizer.messages import ImuSample, StoredFrame
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.motion import measure
from vil_localizer.simulation.record import default_rig, record
from vil_localizer.simulation.scene import room

from .common import OUT, cost_of, localize, point_map, print_table, rendered, tracking_floor_ms
from .live_lap import closed_lap
from .points import Row, rendered_flight

LAP_S, LAPS = 20, 180
RIG = default_rig(False)


def lap_recording() -> Path:
    motion = measure(partial(closed_lap, lap_s=LAP_S, radius=1.6), LAP_S, None, 0)
    return rendered(
        "closed_lap", lambda folder: record(folder, room(0, motion.poses.positions), RIG, motion, 0)
    )


def noisy_lap(events: list[ImuSample | StoredFrame], lap: int) -> Iterator[ImuSample | StoredFrame]:
    rng, noise = np.random.default_rng(lap), RIG.imu_noise
    sigmas = np.sqrt(200) * np.array(
        [[noise.gyroscope_noise_density], [noise.accelerometer_noise_density]]
    )
    for event in events[:-1]:  # the last sample is the next lap's first
        event = replace(event, stamp_ns=event.stamp_ns + lap * LAP_S * NS_PER_S)
        if isinstance(event, ImuSample):
            rate, force = sigmas * rng.normal(size=(2, 3)) + [[0.01], [0.05]]
            event = ImuSample(
                event.stamp_ns, event.angular_velocity + rate, event.acceleration + force
            )
        yield event


def hour_rows() -> Iterator[Row]:
    recording = open_recording(lap_recording())
    events, pipeline = list(recording.events()), Pipeline(RIG, Map(point_map(recording.path)))
    truth = recording.reference_poses().at(
        np.array([frame.stamp_ns for frame in recording.frames()])
    )
    for warm_up in pipeline.warm_up_steps():
        warm_up()
    floors, megabytes = {}, {}
    for lap in range(1, LAPS + 1):
        noisy, start = list(noisy_lap(events, lap)), time.process_time()
        poses = [estimate.T_map_imu for estimate in pipeline.run(noisy)]
        ms = 1e3 * (time.process_time() - start) / len(poses)
        if lap in (1, 10, LAPS):
            floors[lap] = ms / tracking_floor_ms(recording)
            megabytes[lap] = psutil.Process().memory_info().rss / 1e6
    error = np.linalg.norm(np.array(poses)[:, :3, 3] - truth[:, :3, 3], axis=1).max()
    yield (
        "Cost in the 1st, 10th and 180th lap of 20 s",
        ", ".join(f"{f:.1f}" for f in floors.values()) + " floors",
    )
    yield ("Memory after those laps", ", ".join(f"{mb:.0f}" for mb in megabytes.values()) + " MB")
    yield (
        "Restarts in that hour; largest error in its last lap",
        f"{pipeline.fuser.counts['restarts']}; {error:.3f} m",
    )


def with_other_rooms(path: Path, count: int) -> Path:
    """The map among rooms of the same shape in the same tile, with their descriptors shuffled."""
    map_, rng = Map(path), np.random.default_rng(0)
    own, keyframes = map_.landmarks(map_.tile_names(POINTS)[0]), map_.tile("keyframes", "all")
    others = [
        replace(
            own,
            positions=own.positions + 12.0 * np.array([k % 4, k // 4, 0]),
            descriptors=own.descriptors.reshape(-1, 16, 8)[:, rng.permutation(16)].reshape(-1, 128),
            sighting_keyframes=own.sighting_keyframes + k * len(keyframes["poses"]),
        )
        for k in range(1, count)
    ]
    attributes = map_.attributes(POINTS)
    repeated = [np.concatenate([keyframes[k]] * count) for k in ("stamps_ns", "poses")]
    layers = PointMap(
        concatenate_landmarks([own, *others]),
        attributes["descriptor"],
        attributes["map_sigma"],
        *repeated,
    ).layers()
    write_layers(OUT / "maps" / f"rooms{count}", layers)
    return OUT / "maps" / f"rooms{count}"


def map_size_rows() -> Iterator[Row]:
    survey, query = point_map(rendered_flight("V1_03")), rendered_flight("V1_02")
    for count in (1, 10):
        path = with_other_rooms(survey, count)
        run, cost = localize(query, path), cost_of(query, path, repeats=2)
        yield (
            f"`V1_02_motion` among {Map(path).count(POINTS):,} landmarks",
            f"{cost.ms / cost.floor_ms:.1f} floors; {run}",
        )


def main() -> None:
    print_table("Growth", ["Case", "Measured"], [*map_size_rows(), *hour_rows()])
