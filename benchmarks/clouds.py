"""Localization in clouds: a real room and drive, rendered rooms, and a changing street."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from vil_localizer._base import NS_PER_S, Array, silent
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_cloud, read_trajectory, write_tum
from vil_localizer.geometry import pose_error
from vil_localizer.geometry.transforms import invert, make_transform
from vil_localizer.locating import Locator
from vil_localizer.mapping import add_cloud, add_lines
from vil_localizer.mapping.laser.cloud_filter import read_session
from vil_localizer.maps import Map
from vil_localizer.messages import ImuSample
from vil_localizer.simulation.motion import Motion, measure
from vil_localizer.simulation.places import straight_path, street
from vil_localizer.simulation.record import default_rig, frame_stamps, record, render_frames
from vil_localizer.simulation.scanner import Scanner

from .bags import BagWriter
from .common import (
    DATA,
    OUT,
    point_map,
    print_table,
    rendered,
    vil,
)
from .lines import LINES
from .points import EUROC, ROOM, Row
from .replay import Clip, Trial, replay, span
from .scans import (
    ROUGH,
    SURVEY,
    Case,
    Kind,
    add_edges,
    built,
    clip_of,
    flight_in,
    flights,
    late_flights,
    off_by,
    print_cases,
    runs,
)

KITTI = DATA / "kitti_0013"
LENGTH, FILTERED_LENGTH, SPEED, PASSES = 520.0, 160.0, 8.0, 5
RIG = default_rig(True, baseline=0.5)
T_LIDAR_IMU = make_transform(np.eye(3), np.array([0, 0, -0.4]))


def _room_cloud() -> Array:
    return read_cloud(EUROC / "V1_cloud.ply")


def _add_with_lines(path: Path, points: Array) -> Map:
    add_cloud(path, points)
    return add_lines(path, LINES.of_room())


CLOUD = Kind("cloud", add_cloud, add_cloud, _room_cloud, needs_depth=True)


def mixed_cases() -> Iterator[Case]:
    for name, key, add in (
        ("The cloud and `V1_lines.txt`", "both", _add_with_lines),
        ("The cloud with `--extract-lines`", "extracted", partial(add_cloud, extract_lines=True)),
        ("The extracted lines alone", "edges", add_edges),
    ):
        map_ = partial(built, f"V1_{key}", add, _room_cloud)
        yield f"{name}, rough start", runs(flights, map_, ROUGH)
        yield f"{name}, no start", runs(partial(late_flights, 3), map_)


def _begun_at_each_frame() -> list[Clip]:
    clip = clip_of(ROOM)
    stamps = sorted(clip.tracks)
    return [clip.part((stamp - stamps[0]) / NS_PER_S, 9) for stamp in stamps[:20]]


def _with_gyroscope_times(clip: Clip, ratio: float) -> Clip:
    events = [
        replace(e, angular_velocity=ratio * e.angular_velocity) if isinstance(e, ImuSample) else e
        for e in clip.events
    ]
    return replace(clip, events=events)


def _largest_move(first: Trial, second: Trial) -> float:
    """Infinite if they have poses for different frames."""
    if len(first) != len(second):
        return np.inf
    return float(np.linalg.norm((first.errors - second.errors)[:, :3], axis=1).max(initial=0))


def start_rows() -> Iterator[Row]:
    """One camera's first scale is up to a quarter off, so these are the hardest first fits."""
    clips, room = _begun_at_each_frame(), CLOUD.room_map()()
    trials = list(runs(lambda: clips, lambda: room, ROUGH))
    errors = np.array([trial.rmse for trial in trials if len(trial)])
    yield (
        "Real: `V1_01_flight` begun at each of its first 20 frames, rough start",
        f"localized in {len(errors)}; RMSE {span(errors, 3)} m, median {np.median(errors):.3f} m; "
        f"{(errors <= 0.04).sum()} within 0.04 m; {sum(t.misleading for t in trials)} misleading",
    )
    nudged = runs(lambda: [_with_gyroscope_times(c, 1.00001) for c in clips], lambda: room, ROUGH)
    moves = [1e3 * _largest_move(*pair) for pair in zip(trials, nudged, strict=True)]
    yield "The same, gyroscope times 1.00001", f"poses move by {span(moves, 2)} mm"


def adjustment_rows() -> Iterator[Row]:
    """With one camera, the window's scale keeps drifting, and a rigid fit cannot follow it."""
    for mode in ("non_rigid", "hybrid", "rigid"):
        trials = []
        for scene in (1, 17):
            clip, scan = flight_in(scene).part(0, 15), CLOUD.worn_map(scene)()
            trials.append(replay(clip, scan, ROUGH(clip, 0), cloud_adjustment=mode))
        errors = " and ".join(f"{trial.rmse:.3f}" for trial in trials)
        yield (
            f"Rendered: 15 s in rooms 1 and 17, `{mode}`",
            f"RMSE {errors} m; {sum(trial.misleading for trial in trials)} misleading",
        )
    yield from real_adjustment_rows()


def real_adjustment_rows() -> Iterator[Row]:
    room = CLOUD.room_map()()
    road = built("kitti", add_cloud, lambda: read_cloud(KITTI / "cloud.ply"))
    drive = clip_of(KITTI / "drive.bag", KITTI / "camchain-imucam.yaml")
    for mode in ("non_rigid", "hybrid", "rigid"):
        cuts = _begun_at_each_frame()[::4]
        trials = [replay(clip, room, ROUGH(clip, 0), cloud_adjustment=mode) for clip in cuts]
        driven = replay(drive, road, off_by(0.5, 2)(drive, 0), cloud_adjustment=mode)
        yield (
            f"Real: five cuts of `V1_01_flight`, and `kitti_0013`, `{mode}`",
            f"RMSE {span([trial.rmse for trial in trials], 3)} m, and {driven.rmse:.2f} m; "
            f"{sum(trial.misleading for trial in (*trials, driven))} misleading",
        )


def _summary(trials: Iterable[Trial]) -> str:
    trials = list(trials)
    text = f"localized in {sum(len(trial) > 0 for trial in trials)} of {len(trials)}"
    if not (found := [trial for trial in trials if len(trial)]):
        return text
    means = [trial.distances.mean() for trial in found]
    median = f", median {np.median(means):.2f} m" * (len(found) > 2)
    return (
        f"{text}, for {span([len(trial) for trial in found], 0)} frames; "
        f"mean error {span(means, 2)} m{median}; "
        f"NEES {np.mean([trial.nees().mean() for trial in found]):.1f}; "
        f"{sum(trial.misleading for trial in found)} misleading"
    )


def drive_rows() -> Iterator[Row]:
    road = partial(built, "kitti", add_cloud, lambda: read_cloud(KITTI / "cloud.ply"))
    drive = clip_of(KITTI / "drive.bag", KITTI / "camchain-imucam.yaml")
    for name, count, start in (
        ("start off by 0.5 m and 2°", 10, off_by(0.5, 2)),
        ("start off by 10 m", 2, off_by(10, 2)),
        ("no start", 1, None),
    ):
        trials = runs(lambda count=count: [drive] * count, road, start)
        yield f"Real: `kitti_0013`, {name}", _summary(trials)


def _placing_the_survey(site: Path) -> str:
    survey = open_recording(SURVEY)
    camera, truth = survey.calibration().cameras[0], survey.reference_poses()
    locator, errors, covariances = Locator(Map(site), camera), [], []
    for frame in survey.frames():
        if (found := locator.locate(frame.load_image())).T_map_camera is not None:
            T_true = truth.at(np.array([frame.stamp_ns]))[0] @ camera.T_imu_camera
            errors.append(pose_error(T_true, found.T_map_camera))
            covariances.append(found.covariance)
    trial = Trial(np.zeros(len(errors)), np.array(errors), np.array(covariances))
    return (
        f"it places {len(trial)} single images of `V1_01_survey`, median "
        f"{np.median(trial.distances):.2f} m off, at most {trial.distances.max():.2f} m; "
        f"{trial.misleading} misleading"
    )


def visual_map_rows() -> Iterator[Row]:
    """The map is built with no poses and no start, and queried from other places."""
    site = OUT / "maps" / "from_scan"
    shutil.rmtree(site, ignore_errors=True)
    add_cloud(site, _room_cloud())
    vil("map", "build", ROOM, "--no-poses", "-o", site)
    error = compare(read_trajectory(site / "trajectory.tum"), read_trajectory(ROOM)).rmse
    yield (
        "Real: a visual map from `V1_01_flight` and the cloud",
        f"its poses {error:.3f} m RMSE; {_placing_the_survey(site)}",
    )
    yield "The same from the reference poses", _placing_the_survey(point_map(ROOM))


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


def street_query(direction: int, length: float = LENGTH) -> Path:
    def render(folder: Path) -> None:
        seed = 10 + direction
        motion = drive_along(seed, direction, length)
        record(folder, street(0, length, seed, seed).panels, RIG, motion, seed, 10)

    return rendered(f"street{direction}" + f"_{length:.0f}" * (length != LENGTH), render)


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
    return int(np.count_nonzero(passes_with_a_car(map_, FILTERED_LENGTH)))


def street_rows() -> Iterator[Row]:
    bags = [
        mapping_pass(OUT / "rendered" / f"short_pass{k}", k, FILTERED_LENGTH) for k in range(PASSES)
    ]
    calibration = query = street_query(1, FILTERED_LENGTH)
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
        f"Rendered {FILTERED_LENGTH:.0f} m street, five passes: points on cars removed; size",
        f"{removed:.1%}; {size:.0%} of {full.count('cloud'):,} points",
    )
    drive = clip_of(query)
    modes = (filtered, "non_rigid"), (filtered, "hybrid"), (filtered, "rigid"), (full, "non_rigid")
    for map_, mode in modes:
        trial = replay(drive, map_, off_by(0.5, 2)(drive, 0), cloud_adjustment=mode)
        yield f"A sixth pass, {map_.path.name} cloud, `{mode}`", _summary([trial])


def main() -> None:
    print_cases("Clouds: real", [*CLOUD.real_cases(), *mixed_cases()])
    print_cases("Clouds: rendered", CLOUD.rendered_cases())
    rows = [*start_rows(), *adjustment_rows(), *drive_rows(), *visual_map_rows(), *street_rows()]
    print_table("Clouds: more", ["Case", "Measured"], rows)
