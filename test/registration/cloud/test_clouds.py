import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from benchmarks.common import rough_start
from benchmarks.replay import replay, rough
from benchmarks.scans import stops
from support import PointWorld, map_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import read_cloud, read_trajectory
from vil_localizer.fusion import Fuser
from vil_localizer.fusion.measurements import window_landmarks
from vil_localizer.geometry import Trajectory
from vil_localizer.geometry.transforms import transform_points
from vil_localizer.mapping import add_cloud
from vil_localizer.matching import MapServer
from vil_localizer.messages import Keypoints, Tracks
from vil_localizer.registration.cloud import CloudView
from vil_localizer.simulation.places import corridor, straight_path
from vil_localizer.simulation.scanner import Scanner
from vil_localizer.simulation.scene import room
from vil_localizer.solvers import PoseSolver

UTM = shifted(691_000, 5_334_000, 500)


def run_in_cloud(world, panels, stations, folder, start_error, config=None, delay_s=0.0):
    """Features are other points of the same surfaces as the cloud, which is in UTM coordinates."""
    scanner, config = Scanner(panels, 0.005, np.random.default_rng(0)), config or Config()
    world.points = scanner.survey(stations, 1200)
    cloud = transform_points(UTM, scanner.survey(stations, 400_000))
    server = MapServer(add_cloud(folder, cloud, voxel_size=0.08), world.rig.cameras[0])
    solver = PoseSolver(world.rig, config)
    fuser = Fuser(world.rig, config)
    fuser.needs = server.needs
    fuser.set_initial_pose(UTM @ start_error @ world.truth.poses[0])

    def ask(stamp_ns):
        return solver.solve(server.match(Keypoints(stamp_ns), world.prediction))

    poses, covariances = map_poses(world.run(ask, delay_s, fuser=fuser))
    return compare(poses, Trajectory(world.truth.stamps_ns, UTM @ world.truth.poses)), covariances


@pytest.mark.parametrize(
    ("mode", "stereo", "delay_s"),
    [("hybrid", False, 0), ("rigid", True, 0), ("non_rigid", True, 0.7)],
)
def test_each_adjustment_finds_the_room(tmp_path, mode, stereo, delay_s):
    world = PointWorld(duration_s=9, stereo=stereo)
    stations = np.array([[0, 0.5, 1.5], [2, 2, 2], [-2, -2, 2]])
    result, covariances = run_in_cloud(
        world,
        room(0),
        stations,
        tmp_path,
        shifted(0.2, -0.15, 0.1),
        Config(cloud_adjustment=mode),
        delay_s,
    )
    assert len(result.rows) > 90
    assert result.distances[-60:].max() < 0.05
    assert result.nees(covariances).mean() < 10


def test_a_bare_corridor_does_not_fix_the_position_along_it(tmp_path):
    world = PointWorld(
        duration_s=8, stereo=True, path=straight_path(0, np.array([15.0, 0, 1.4]), 1.0, 1.0)
    )
    stations = np.array([[x, 0, 1.4] for x in range(10, 36, 2)])
    result, covariances = run_in_cloud(
        world, corridor(0, 200, 0.0, fittings=False), stations, tmp_path, shifted(0.3, 0.15, 0.1)
    )
    along, across, up = np.sqrt(covariances[-1].diagonal()[:3])
    assert along > 0.25
    assert max(across, up) < 0.06
    assert np.abs(result.errors[-1, 1:3]).max() < 0.04


@pytest.fixture(scope="module")
def room_cloud(data, tmp_path_factory):
    return add_cloud(tmp_path_factory.mktemp("cloud"), read_cloud(data / "euroc/V1_cloud.ply"))


@pytest.mark.parametrize("has_start", [True, False])
def test_the_real_flight_is_found_in_the_real_scan(room_clip, room_cloud, has_start):
    trial = replay(room_clip, room_cloud, rough(room_clip, 0, 0.2, 3) if has_start else None)
    assert len(trial) >= 40
    assert trial.rmse <= 0.05
    assert trial.misleading == 0


@pytest.mark.parametrize(("from_s", "seed"), [(0.6, 4), (0.8, 5)])
def test_a_first_scale_that_is_a_quarter_off_is_set_right(room_clip, room_cloud, from_s, seed):
    """Halfway there is a minimum that fits nearly as well, 0.3 m from the truth."""
    clip = room_clip.part(from_s, 2.5)
    trial = replay(clip, room_cloud, rough(clip, seed, 0.2, 3))
    assert len(trial) > 10
    assert trial.distances.max() < 0.2
    assert trial.rmse < 0.12
    assert trial.misleading == 0


def test_two_cameras_at_rest_keep_their_lens_and_find_the_scan(data, room_cloud):
    """A focal length 10% too short fits this pair better, and then the scan 0.3 m away."""
    (clip,) = stops(data / "euroc/V1_01_survey", 11, 100, True)
    trial = replay(clip.part(0, 1.5), room_cloud, rough(clip, 1, 0.2, 3))
    assert len(trial) > 0
    assert trial.distances.max() <= 0.07


def test_the_mirrored_scan_gives_no_pose(room_clip, room_cloud, tmp_path):
    mirrored = add_cloud(tmp_path, room_cloud.sample("cloud", 100_000) * [-1, 1, 1])
    assert len(replay(room_clip.part(0, 3), mirrored, rough(room_clip, 0, 0.2, 3))) == 0


def test_landmarks_from_before_a_break_in_the_view_are_not_offered():
    world = PointWorld(duration_s=3)
    frames = [event for event in world.events() if isinstance(event, Tracks)][::4]
    poses = world.truth.at(np.array([frame.stamp_ns for frame in frames]))
    assert window_landmarks(frames, world.rig, poses, 1.0).views.min() == 0
    frames[5:] = [replace(frame, ids=frame.ids + 1000) for frame in frames[5:]]
    assert window_landmarks(frames, world.rig, poses, 1.0).views.min() == 5


def test_a_place_is_found_though_each_search_outlasts_the_window(room_cloud):
    """Wide searches keep the map server busy for 2 s, and refitting a place takes no time."""
    world = PointWorld(duration_s=8, stereo=True)
    world.points = room_cloud.sample("cloud", 1200)
    server, solver = MapServer(room_cloud, world.rig.cameras[0]), PoseSolver(world.rig, Config())
    fuser, busy_until_ns = Fuser(world.rig, Config()), 0
    fuser.needs = server.needs
    fuser.set_initial_pose(world.truth.poses[0])

    def ask(stamp_ns):
        nonlocal busy_until_ns
        if stamp_ns < busy_until_ns:
            return None
        with patch.object(
            CloudView, "peaks_near", autospec=True, side_effect=CloudView.peaks_near
        ) as search:
            answer = solver.solve(server.match(Keypoints(stamp_ns), world.prediction))
        busy_until_ns = stamp_ns + 2_000_000_000 * search.called
        return None if search.called else answer

    poses, _ = map_poses(world.run(ask, fuser=fuser))
    assert len(poses.stamps_ns) > 10
    assert compare(poses, world.truth).rmse < 0.05


def test_the_real_drive_is_followed(vil, data, kitti_map, tmp_path):
    start = rough_start(read_trajectory(data / "kitti_0013/groundtruth.tum").poses[0], 1, 0.5, 2)
    calibration = data / "kitti_0013/camchain-imucam.yaml"
    vil(
        "localize",
        data / "kitti_0013/drive.bag",
        "--calib",
        calibration,
        "--map",
        kitti_map.path,
        "-o",
        tmp_path,
        *start,
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["frames_by_status"]["localized"] >= 110
    assert summary["map_error"]["mean"] < 0.35
    assert summary["map_error"]["mean_nees"] < 10
    is_noted = any("fit the images' stamps" in note for note in summary["notes"])
    assert is_noted == ("clock offset" in summary["corrections"])
