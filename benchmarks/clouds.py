"""Localization in raw clouds: a real drive, and a rendered street that changes between passes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vil_localizer._progress import silent
from vil_localizer._types import Array
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_trajectory, write_tum
from vil_localizer.formats.trajectories import parse_pose
from vil_localizer.geometry import Trajectory
from vil_localizer.geometry.transforms import invert, make_transform
from vil_localizer.mapping import add_cloud
from vil_localizer.mapping.laser.cloud_filter import read_session
from vil_localizer.maps import Map
from vil_localizer.simulation.motion import Motion, measure
from vil_localizer.simulation.places import straight_path, street
from vil_localizer.simulation.record import default_rig, frame_stamps, record, render_frames
from vil_localizer.simulation.scanner import Scanner

from .bags import BagWriter
from .common import (
    DATA,
    OUT,
    Run,
    cost_of,
    first_pose,
    localize,
    print_table,
    rendered,
    rough_start,
    vil,
)
from .points import Row

KITTI = DATA / "kitti_0013"
LENGTH, SPEED, PASSES = 520.0, 8.0, 5
RIG = default_rig(True, baseline=0.5)
T_LIDAR_IMU = make_transform(np.eye(3), np.array([0, 0, -0.4]))


def odometry_error(run: Run, start: Array) -> float:
    """Mean error of the odometry, placed with the same offset from the truth as the rough start."""
    odometry = read_trajectory(run.folder / "odometry.tum")
    offset = start @ invert(run.truth.poses[0])
    placed = (
        offset
        @ run.truth.at(odometry.stamps_ns[:1])[0]
        @ invert(odometry.poses[0])
        @ odometry.poses
    )
    return float(compare(Trajectory(odometry.stamps_ns, placed), run.truth).distances.mean())


def real_rows() -> Iterator[Row]:
    path = OUT / "maps" / "kitti"
    drive = KITTI / "drive.bag"
    calibration = ("--calib", KITTI / "camchain-imucam.yaml")
    vil("map", "add-cloud", path, KITTI / "cloud.ply")
    starts = [rough_start(first_pose(drive), seed, 0.5, 2) for seed in range(10)]
    runs = [
        localize(drive, path, *calibration, *start, tag=f"_{k}") for k, start in enumerate(starts)
    ]
    frames, errors, nees = np.array(
        [(r.frames, r.in_map.distances.mean(), r.nees) for r in runs if r.frames]
    ).T
    measured = (
        f"{((frames >= 120) & (errors <= 0.35)).sum()} of 10 within 0.35 m for 120 frames; "
        f"localized in {len(frames)}, for {frames.min():.0f} to {frames.max():.0f} frames; "
        f"mean error {errors.min():.2f} to {errors.max():.2f} m, median "
        f"{np.median(errors):.2f} m; NEES {nees.mean():.1f}"
    )
    yield ("Real: `kitti_0013`, start off by 0.5 m and 2°", measured)
    alone = localize(drive, None, *calibration)
    drifts = [odometry_error(alone, parse_pose(start[1], "start")) for start in starts]
    yield ("Odometry from the same starts", f"mean error {min(drifts):.1f} to {max(drifts):.1f} m")
    far = sum(
        bool(
            localize(
                drive, path, *calibration, *rough_start(first_pose(drive), k, m, 2), tag="_far"
            ).frames
        )
        for k in range(2)
        for m in (10, 500)
    )
    yield "The same, start off by 10 m or 500 m", f"localized in {far} of 4"


def drive_along(seed: int, direction: int, length: float) -> Motion:
    start = np.array([length * (direction < 0), -1.6 * direction, 1.6])
    return measure(
        straight_path(seed, start, SPEED * direction, 2.0), length / SPEED, RIG.imu_noise, seed
    )


def mapping_pass(folder: Path, index: int, length: float = LENGTH) -> Path:
    """A bag with an image and a scan every two metres, beside its poses."""
    if not (folder / "groundtruth.tum").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pass.bag").unlink(missing_ok=True)
        panels = street(0, length, index, index).panels
        motion = drive_along(index, (-1) ** index, length)
        stamps = frame_stamps(motion, SPEED / 2)
        scanner = Scanner(panels, 0.02, np.random.default_rng(index))
        with BagWriter(folder / "pass.bag") as bag:
            for frame, pose in zip(
                render_frames(panels, RIG.mono(), motion, stamps, index),
                motion.poses.at(stamps),
                strict=True,
            ):
                bag.jpeg("/camera/compressed", frame.stamp_ns, frame.image)
                bag.scan(
                    "/points",
                    frame.stamp_ns,
                    scanner.scan(pose @ invert(T_LIDAR_IMU), 30_000, (-25, 15)),
                )
        write_tum(folder / "groundtruth.tum", motion.poses)
    return folder / "pass.bag"


def street_query(direction: int) -> Path:
    panels, seed = street(0, LENGTH, 10 + direction, 10 + direction).panels, 10 + direction
    return rendered(
        f"street{direction}",
        lambda folder: record(folder, panels, RIG, drive_along(seed, direction, LENGTH), seed, 10),
    )


def passes_with_a_car(map_: Map, length: float = LENGTH, passes: int = PASSES) -> Array:
    """For each point beside the road and above it, in how many passes a car stood there."""
    points = map_.sample("cloud", 10**8)
    points = points[(points[:, 2] > 0.25) & (np.abs(points[:, 1]) < 6.6)]
    counts = np.zeros(len(points), int)
    for k in range(passes):
        cars = street(0, length, 0, k).cars
        inside = [((points > low - 0.1) & (points < high + 0.1)).all(axis=1) for low, high in cars]
        counts += np.any(inside, axis=0)
    return counts


def points_on_cars(map_: Map) -> int:
    return int(np.count_nonzero(passes_with_a_car(map_)))


def street_rows() -> Iterator[Row]:
    bags = [mapping_pass(OUT / "rendered" / f"pass{k}", k) for k in range(PASSES)]
    calibration = street_query(1)
    np.savetxt(OUT / "T_lidar_imu.txt", T_LIDAR_IMU)
    vil(
        "map",
        "filter-cloud",
        OUT / "maps" / "filtered",
        *bags,
        "--lidar",
        OUT / "T_lidar_imu.txt",
        "--calib",
        calibration,
    )
    sessions = (
        read_session(r, r.reference_poses(), T_LIDAR_IMU, 0.2, silent)
        for r in (open_recording(bag, calibration) for bag in bags)
    )
    full = add_cloud(
        OUT / "maps" / "full", np.concatenate([s.everything for s in sessions]), voxel_size=0.2
    )
    filtered = Map(OUT / "maps" / "filtered")
    removed = 1 - points_on_cars(filtered) / points_on_cars(full)
    size = filtered.count("cloud") / full.count("cloud")
    yield (
        "Rendered 520 m street, five passes: points on cars removed; size",
        f"{removed:.1%}; {size:.0%} of {full.count('cloud'):,} points",
    )
    for map_, mode in (
        (filtered, "hybrid"),
        (filtered, "rigid"),
        (filtered, "non_rigid"),
        (full, "hybrid"),
    ):
        queries = [street_query(direction) for direction in (1, -1)]
        runs = [
            localize(
                q,
                map_.path,
                *rough_start(first_pose(q), 0, 0.5, 2),
                "--set",
                f"cloud_adjustment={mode}",
                tag=mode,
            )
            for q in queries
        ]
        measured = "; ".join(
            f"{r.frames} of {r.summary['frames']} frames, mean "
            f"{r.in_map.distances.mean():.3f} m, NEES {r.nees:.1f}"
            for r in runs
        )
        yield f"Each direction, {map_.path.name} map, {mode}", measured
        if map_ is filtered and mode == "hybrid":
            start = rough_start(first_pose(queries[0]), 0, 0.5, 2)
            cost = cost_of(queries[0], map_.path, *start)
            yield "Cost of the first of those runs", str(cost)


def main() -> None:
    print_table("Clouds", ["Case", "Measured"], [*real_rows(), *street_rows()])
