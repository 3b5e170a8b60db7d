"""Localization in point maps: real clips, rendered flights, consistency and cost."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from vil_localizer.evaluation import compare
from vil_localizer.formats import read_trajectory
from vil_localizer.simulation import simulate

from .common import (
    DATA,
    localize,
    point_map,
    print_table,
    rendered,
    without_reference,
)
from .ros_graph import RosGraph

EUROC = DATA / "euroc"
ROOM, HALL = EUROC / "V1_01_flight", EUROC / "MH_05_flight"
FLIGHTS, ROOMS = 20, 4
Row = tuple[str, str]


def live_in_room() -> str:
    with RosGraph(check_fields=False) as graph:
        graph.listen("/vil/pose", PoseWithCovarianceStamped)
        graph.vil("live", "--calib", ROOM, "--map", point_map(EUROC / "V1_01_survey"))
        graph.wait_for_stages()
        graph.play(without_reference(ROOM))
        poses = graph.poses()
    return f"{len(poses)} of 90 frames, RMSE {compare(poses, read_trajectory(ROOM)).rmse:.3f} m"


def real_rows() -> Iterator[Row]:
    room_map, hall_map = point_map(EUROC / "V1_01_survey"), point_map(EUROC / "MH_01_survey")
    yield ("Real: `V1_01_survey` → `V1_01_flight`", str(localize(ROOM, room_map)))
    yield "The same, live over DDS at full rate", live_in_room()
    run = localize(HALL, None)
    measured = (
        f"first pose at {run.summary['first_odometry_s']:.2f} s, RMSE {run.odometry_rmse:.3f} m"
    )
    yield "Real: `MH_05_flight`, no map, SE(3)-aligned", measured
    run = localize(HALL, hall_map)
    lost, first_s = run.summary["frames_by_status"]["lost"], run.summary["first_map_pose_s"]
    measured = (
        f"{run}; from {first_s:.2f} s, {lost} lost; largest {run.in_map.distances.max():.2f} m"
    )
    yield ("Real: `MH_01_survey` → `MH_05_flight`", measured)
    yield ("Real: `V1_01_survey` map, `MH_05_flight` query", str(localize(HALL, room_map)))


def rendered_flight(name: str) -> Path:
    return rendered(name, partial(simulate, seed=int(name[4]), motion=EUROC / f"{name}_motion"))


def made_up_survey(scene: int) -> Path:
    render = partial(simulate, scene_seed=scene, seed=100 + scene, rate_hz=8)
    return rendered(f"survey{scene}", render)


def made_up_flight(seed: int) -> Path:
    render = partial(simulate, scene_seed=seed % ROOMS, seed=seed, duration_s=10)
    return rendered(f"flight{seed}", render)


def rendered_rows() -> Iterator[Row]:
    for query, survey in (("V1_02", "V1_03"), ("V1_03", "V1_02")):
        run = localize(rendered_flight(query), point_map(rendered_flight(survey)))
        yield f"Rendered, real IMU: `{survey}_motion` → `{query}_motion`", str(run)
    nees = [
        localize(made_up_flight(seed), point_map(made_up_survey(seed % ROOMS))).nees
        for seed in range(FLIGHTS)
    ]
    measured = f"mean NEES {np.mean(nees):.1f}; by seed, {min(nees):.1f} to {max(nees):.1f}"
    yield "Rendered, synthetic IMU: 20 flights in 4 rooms", measured


def main() -> None:
    print_table("Point maps", ["Case", "Measured"], [*real_rows(), *rendered_rows()])
