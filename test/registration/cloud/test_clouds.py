import json

import numpy as np
import pytest

from benchmarks.common import rough_start
from support import PointWorld, map_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import read_trajectory
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import Trajectory
from vil_localizer.geometry.transforms import transform_points
from vil_localizer.mapping import add_cloud
from vil_localizer.matching import MapServer
from vil_localizer.messages import Keypoints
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
    [("hybrid", False, 0), ("rigid", True, 0), ("non_rigid", True, 0), ("hybrid", True, 0.7)],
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
    assert summary["map_error"]["mean"] < 0.45
    assert summary["map_error"]["mean_nees"] < 10
