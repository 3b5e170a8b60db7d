"""A clock offset, a long rest, and a robot that is carried elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vil_localizer._base import NS_PER_S
from vil_localizer.formats import open_recording
from vil_localizer.maps import Map
from vil_localizer.messages import Estimate, StoredFrame
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.motion import measure

from .common import point_map, print_table
from .points import HALL, Row, rendered_flight

STAY_NS, MOVES = 4 * NS_PER_S, 20


def errors_of(estimates: list[Estimate], truth, shift_ns: int = 0) -> np.ndarray:
    located = [estimate for estimate in estimates if estimate.T_map_imu is not None]
    true = truth.at(np.array([estimate.stamp_ns - shift_ns for estimate in located]))
    return np.linalg.norm(
        (np.reshape([e.T_map_imu for e in located], (-1, 4, 4)) - true)[:, :3, 3], axis=1
    )


def offset_rows() -> Iterator[Row]:
    flight = open_recording(rendered_flight("V1_02"))
    map_ = Map(point_map(rendered_flight("V1_03")))
    for offset_s in (0.0, 0.02, -0.02):
        pipeline = Pipeline(replace(flight.calibration(), time_offset_s=offset_s), map_)
        estimates = list(pipeline.run(flight.events()))
        errors = errors_of(estimates, flight.reference_poses())
        left_ms = 1e3 * estimates[-1].odometry.time_offset_s
        measured = (
            f"{len(errors)} frames, RMSE {np.sqrt(np.mean(errors**2)):.3f} m; {left_ms:.1f} "
            f"ms remain"
        )
        yield (f"Rendered `V1_02_motion`, clock offset wrong by {1e3 * offset_s:.0f} ms", measured)


def rest_row() -> Row:
    hall, rng = open_recording(HALL), np.random.default_rng(0)
    rig, image = hall.calibration(), next(hall.frames()).load_image()
    noisy = [
        np.clip(image + rng.normal(0, 2, image.shape), 0, 255).astype(np.uint8) for _ in range(37)
    ]
    motion = measure(lambda t: np.tile(np.eye(4), (len(t), 1, 1)), 600, rig.imu_noise, 0)

    def events():
        for k, sample in enumerate(motion.imu):
            yield sample
            if k % 10 == 0:
                yield StoredFrame(sample.stamp_ns, partial(noisy.__getitem__, k % len(noisy)))

    places = np.array(
        [e.odometry.T_odom_imu[:3, 3] for e in Pipeline(rig).run(events()) if e.odometry]
    )
    drift = np.linalg.norm(places - places[0], axis=1).max()
    return (
        "Ten minutes at rest, no map: one real image with added noise, synthetic IMU",
        f"at most {drift:.3f} m",
    )


def carried_row() -> Row:
    """Random 4 s pieces of the flight, joined with no sign of the cuts in the stamps."""
    flight = open_recording(rendered_flight("V1_02"))
    map_ = Map(point_map(rendered_flight("V1_03")))
    events = list(flight.events())
    pipeline = Pipeline(flight.calibration(), map_)
    truth = flight.reference_poses()
    stamps = [frame.stamp_ns for frame in flight.frames()]
    delays, errors = [], []
    for k, start_ns in enumerate(
        np.random.default_rng(0).choice(stamps[:-100], MOVES + 1).tolist()
    ):
        now_ns = stamps[0] + k * STAY_NS
        piece = [
            replace(e, stamp_ns=e.stamp_ns - start_ns + now_ns)
            for e in events
            if 0 <= e.stamp_ns - start_ns < STAY_NS
        ]
        estimates = [estimate for estimate in pipeline.run(piece) if estimate.stamp_ns >= now_ns]
        found_ns = next((e.stamp_ns for e in estimates if e.T_map_imu is not None), np.inf)
        delays.append((found_ns - now_ns) / NS_PER_S)
        errors.append(errors_of(estimates, truth, now_ns - start_ns).max(initial=0))
    measured = (
        f"found after {np.median(delays[1:]):.2f} s, at worst {max(delays[1:]):.2f} s; no "
        f"pose over {max(errors):.2f} m off"
    )
    return (f"Rendered `V1_02_motion`, carried elsewhere {MOVES} times", measured)


def main() -> None:
    print_table("Faults", ["Case", "Measured"], [*offset_rows(), rest_row(), carried_row()])
