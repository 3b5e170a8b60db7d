"""Maps are kept up with later visits: to a synthetic wall that changes, and to the real room."""

import shutil

import cv2
import numpy as np
import pytest
from scipy.spatial import cKDTree

from support import map_poses, shifted
from vil_localizer.errors import MapError
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording
from vil_localizer.formats.recordings import write_euroc
from vil_localizer.geometry import OPTICAL_AXES, Camera, Rig, Trajectory, make_transform
from vil_localizer.locating import Locator
from vil_localizer.mapping import build_point_map, update_map
from vil_localizer.maps import Map, VisualMap
from vil_localizer.messages import Frame
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.textures import random_texture

WIDTH, HEIGHT, FOCAL_PX, DEPTH, STEP_PX = 480, 320, 400.0, 10.0, 20
STEP = STEP_PX * DEPTH / FOCAL_PX
K = np.array([[FOCAL_PX, 0, (WIDTH - 1) / 2], [0, FOCAL_PX, (HEIGHT - 1) / 2], [0, 0, 1]])
MOUNTS = [make_transform(OPTICAL_AXES, np.array([0, -eye * STEP, 0])) for eye in (0, 1)]
RIG = Rig(tuple(Camera(K, WIDTH, HEIGHT, T_imu_camera=mount) for mount in MOUNTS))


def wall(left, right):
    """Two posters, by their seeds, that meet at y = 0."""
    posters = [random_texture(np.random.default_rng(x), WIDTH // 2, HEIGHT) for x in (left, right)]
    return cv2.GaussianBlur(np.hstack(posters), (0, 0), 0.8)


def visit(folder, image, is_survey=False):
    frames, poses = [], []
    for side in (-1, 1):
        shifts = (np.float32([[1, 0, (side - eye) * STEP_PX], [0, 1, 0]]) for eye in (0, 1))
        eyes = (cv2.warpAffine(image, shift, (WIDTH, HEIGHT)) for shift in shifts)
        frames.append(Frame((10 + side) * 10**9, *eyes))
        poses.append(shifted(y=side * STEP + (0 if is_survey else 50)))  # a visit's are wrong
    stamps_ns = np.array([frame.stamp_ns for frame in frames])
    write_euroc(folder, RIG, frames, [], Trajectory(stamps_ns, np.array(poses)))
    shutil.rmtree(folder / "mav0/imu0")
    return open_recording(folder)


def positions(path):
    return VisualMap.read(Map(path)).points.landmarks.positions


@pytest.fixture
def path(tmp_path):
    return build_point_map([visit(tmp_path / "survey", wall(0, 1), True)], tmp_path / "map").path


def test_a_wall_is_still_recognized_when_nothing_of_the_survey_is_left(path, tmp_path):
    def place():
        return Locator(Map(path), RIG.cameras[0]).locate(wall(3, 2), [0, 1, 0]).T_map_camera

    assert place() is None
    update_map(path, visit(tmp_path / "later", wall(0, 2)))
    np.testing.assert_allclose(place()[:3, 3], 0, atol=0.2)


def test_only_what_is_gone_is_retired_and_no_landmark_moves(path, tmp_path):
    surveyed, later = positions(path), visit(tmp_path / "later", wall(0, 2))
    is_central = (np.abs(surveyed[:, 1:]) < [4, 3]).all(axis=1)
    lasting, gone = (surveyed[is_central & (side * surveyed[:, 1] > 1)] for side in (1, -1))

    def share_kept(marks):
        return (cKDTree(positions(path)).query(marks)[0] == 0).mean()

    update_map(path, later, retire_after=2)
    assert share_kept(gone) == 1
    update_map(path, later, retire_after=2)
    assert share_kept(gone) < 0.1
    assert share_kept(lasting) > 0.98


def test_the_size_stays_bounded_where_every_visit_differs(path, tmp_path):
    surveyed = Map(path).count("points")
    for seed in range(2, 7):
        update_map(path, visit(tmp_path / f"{seed}", wall(0, seed)), retire_after=99)
    assert 1.5 * surveyed < Map(path).count("points") <= 2 * surveyed
    assert Map(path).count("keyframes") == 2


def test_a_visit_to_another_place_changes_nothing(path, tmp_path):
    before = (path / "map.json").read_bytes()
    with pytest.raises(MapError, match="no image could be placed"):
        update_map(path, visit(tmp_path / "elsewhere", wall(8, 9)))
    assert (path / "map.json").read_bytes() == before


def test_a_real_flight_updates_the_room(
    vil, room_map, room_flight, room_rig, room_events, room_truth, tmp_path
):
    path = shutil.copytree(room_map.path, tmp_path / "map")
    assert "0 retired" in vil("map", "update", path, room_flight)
    assert Map(path).count("points") > room_map.count("points") + 100
    assert cKDTree(positions(path)).query(positions(room_map.path))[0].max() == 0
    poses, _ = map_poses(Pipeline(room_rig, Map(path)).run(room_events))
    assert len(poses) >= 80
    assert compare(poses, room_truth).rmse < 0.02
