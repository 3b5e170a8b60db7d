"""Maps from a wheeled robot's bag: in its SLAM's frame or at its start, pruned, and as a grid."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from vil_localizer._base import Array
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_lines, read_trajectory
from vil_localizer.formats.poses import TF, imu_poses
from vil_localizer.geometry import Trajectory, invert, pose_error
from vil_localizer.mapping import build_point_map, occupancy_grid
from vil_localizer.mapping.free_space import SeenSurfaces
from vil_localizer.maps import DESCRIBED_LINES, POINTS, Map
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.scene import frames_of

from .common import DATA, OUT, print_table, rendered
from .slam_bags import (
    T_BASE_IMU,
    Slam,
    cleared_room,
    distances_to_surfaces,
    render_drive,
    write_bag,
)
from .wheels import judged

SCENE, STRAY = 1, 0.3  # metres from any surface
Row = tuple[str, str]


def _drive(seed: int, seconds: float, stereo: bool) -> Path:
    render = partial(
        render_drive, scene=SCENE, seed=seed, duration_s=seconds, rate_hz=10, stereo=stereo
    )
    return rendered(f"site_drive{seed}", render)


def _built(name: str, slam: Slam, stereo: bool, from_tf: bool = True, wheels: str = "") -> Map:
    bag, config = OUT / "bags" / name, Config(use_stereo=stereo, wheel_topic=wheels)
    shutil.rmtree(bag, ignore_errors=True)
    bag.parent.mkdir(parents=True, exist_ok=True)
    write_bag(bag, open_recording(_drive(1, 26, True)), slam, from_tf)
    recording = open_recording(bag, config=config)
    poses = imu_poses(recording, [TF], config) if from_tf else None
    built = build_point_map([recording], OUT / "maps" / name, poses, config)
    shutil.rmtree(bag)
    return built


def _keyframes(map_: Map) -> Trajectory:
    return Trajectory(*(map_.tile("keyframes", "all")[key] for key in ("stamps_ns", "poses")))


def _accuracy(map_: Map, slam: Slam) -> str:
    truth, own = read_trajectory(_drive(1, 26, True)), _keyframes(map_)
    given = Trajectory(own.stamps_ns, slam.imu_poses(truth).at(own.stamps_ns))
    query = open_recording(_drive(2, 15, False))
    estimates = list(Pipeline(query.calibration(), map_).run(query.events()))
    _, errors, misleading = judged(estimates, query.reference_poses())
    return (
        f"keyframes {compare(given, truth).rmse:.3f} m as given, {compare(own, truth).rmse:.3f} m "
        f"refined; another lap: {len(errors)} of {len(estimates)} frames, RMSE "
        f"{np.sqrt(np.mean(errors**2)):.3f} m, {misleading.sum()} misleading"
    )


def _origin(map_: Map) -> str:
    truth, own = read_trajectory(_drive(1, 26, True)), _keyframes(map_)
    T_room_map = truth.at(own.stamps_ns[:1])[0] @ invert(own.poses[0])
    error = pose_error(T_room_map, truth.poses[0] @ invert(T_BASE_IMU))
    return (
        f"the origin is {np.linalg.norm(error[:3]):.3f} m and "
        f"{np.degrees(np.linalg.norm(error[3:])):.1f}° from the floor below the base's start"
    )


def _grid(map_: Map) -> str:
    """Judged on the cells' centres, against the walls and the furniture seen from above."""
    grid, panels = occupancy_grid(map_), frames_of(cleared_room(SCENE))
    low, high = panels[:, 0], panels.sum(axis=1)
    is_obstacle = (high[:, 2] > grid.floor_z + 0.1) & (low[:, 2] < grid.floor_z + 1.5)
    low, high = low[is_obstacle, :2], high[is_obstacle, :2]

    def centres(cells: Array) -> Array:
        return grid.origin + grid.resolution * (np.argwhere(cells)[:, None, ::-1] + 0.5)

    free, occupied = centres(grid.free), centres(grid.occupied)
    is_on_obstacle = (np.linalg.norm(free.clip(low, high) - free, axis=2) < 0.025).any(axis=1)
    is_false = np.linalg.norm(occupied.clip(low, high) - occupied, axis=2).min(axis=1) > 0.15
    return (
        f"floor at {grid.floor_z:.2f} m; {len(free) * grid.resolution**2:.0f} m² free, "
        f"{is_on_obstacle.mean():.1%} of it on obstacles; {is_false.mean():.1%} of occupied cells "
        "over 0.15 m from any"
    )


def _strays(map_: Map, distances_of: object) -> str:
    points = distances_of(map_.sample(POINTS, sys.maxsize))
    ends = map_.sample(DESCRIBED_LINES, sys.maxsize)
    lines = distances_of(ends.reshape(-1, 3)).reshape(-1, 2).max(axis=1)
    return ", ".join(
        f"{(each > STRAY).sum()} of {len(each):,} {name} (up to {each.max():.1f} m)"
        for name, each in (("landmarks", points), ("lines", lines))
    )


def _pruning(is_on: bool) -> object:
    def none(_: object, points: Array, *__: object, **___: object) -> Array:
        return np.zeros(len(points), bool)

    return nullcontext() if is_on else patch.object(SeenSurfaces, "contradict", none)


def slam_rows() -> Iterator[Row]:
    to_surfaces = partial(distances_to_surfaces, panels=cleared_room(SCENE))
    stereo = _built("site_stereo", Slam(), True)
    yield "Stereo, `--poses tf`", _accuracy(stereo, Slam())
    yield "Its occupancy grid", _grid(stereo)
    mono = _built("site_mono", Slam(seed=1), False)
    yield "Mono, `--poses tf`", _accuracy(mono, Slam(seed=1))
    yield "Its strays", _strays(mono, to_surfaces)
    drifting = Slam(closure=0.3, seed=2)
    yield (
        "Stereo; the SLAM drifts by 0.3 m, then closes a loop",
        _accuracy(_built("site_closure", drifting, True), drifting),
    )
    for name, topic in (("with wheels", "/odom"), ("without wheels", "")):
        unposed = _built("site_unposed", Slam(), True, from_tf=False, wheels=topic)
        yield f"Stereo, no poses, {name}", _origin(unposed)


def pruning_rows() -> Iterator[Row]:
    walls = read_lines(DATA / "euroc/V1_lines.txt").reshape(-1, 3)

    def outside(points: Array) -> Array:
        return np.linalg.norm(points.clip(walls.min(axis=0), walls.max(axis=0)) - points, axis=1)

    for name, is_on in (("pruned", True), ("unpruned", False)):
        with _pruning(is_on):
            survey = open_recording(DATA / "euroc/V1_01_survey")
            built = build_point_map([survey], OUT / "maps" / f"V1_{name}")
        yield f"Real: `V1_01_survey`, {name}: outside the room", _strays(built, outside)


def main() -> None:
    print_table("Maps in a SLAM's frame", ["Case", "Measured"], [*slam_rows(), *pruning_rows()])
