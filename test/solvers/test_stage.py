from dataclasses import fields, replace

import numpy as np
import pytest

from support import PointWorld, shifted
from vil_localizer.config import Config
from vil_localizer.geometry import project
from vil_localizer.geometry.transforms import pose_error
from vil_localizer.messages import (
    Evidence,
    LineMatches,
    LocalWindow,
    MapLines,
    Matches,
    PointMatches,
    Prediction,
)
from vil_localizer.registration.lines import LineLayer
from vil_localizer.simulation.record import default_rig
from vil_localizer.solvers import PoseSolver


def test_the_covariance_includes_the_landmarks_errors():
    nees = []
    for seed in range(30):
        world = PointWorld(seed, duration_s=0.1)
        answer = world.answer(int(world.stamps[0]))
        error = pose_error(
            world.truth.poses[0] @ world.rig.cameras[0].T_imu_camera, answer.T_map_camera
        )
        nees.append(error @ np.linalg.solve(answer.covariance, error))
    assert 2 < np.mean(nees) < 8


def test_the_covariance_covers_the_pull_of_noisy_depths_toward_the_surveys_viewpoint():
    rig, rng, count, nees = default_rig(False), np.random.default_rng(0), 150, []
    camera, solver = rig.cameras[0], PoseSolver(rig, Config())
    T = shifted(y=1.0) @ camera.T_imu_camera  # the survey saw the wall from the origin
    for _ in range(10):
        wall = rng.uniform([5.4, -0.8, -0.8], [5.6, 0.8, 0.8], (count, 3))
        errors = 0.01 * wall
        pixels = camera.to_pixels(project(wall, T)) + rng.normal(0, 0.5, (count, 2))
        mapped = wall + errors * rng.normal(size=(count, 1)), errors[:, None] * errors[:, :, None]
        points = PointMatches(pixels, np.ones(count), np.full(count, -1), np.arange(count), *mapped)
        answer = solver.solve(Matches(0, points))
        error = pose_error(T, answer.T_map_camera)
        nees.append(error @ np.linalg.solve(answer.covariance, error))
    assert np.mean(nees) < 12


@pytest.mark.parametrize("ahead", [0.0, 3.0])
def test_depths_that_err_together_count_once_the_camera_has_left_the_survey(ahead):
    """Depths that are all 5% too long scale the map about the survey, and the camera's way too."""
    rig, count = default_rig(False), 80
    camera, T = rig.cameras[0], shifted(x=ahead) @ rig.cameras[0].T_imu_camera
    places = np.random.default_rng(0).uniform([8, -3, -2], [14, 3, 2], (count, 3))
    errors, pixels = 0.05 * places, camera.to_pixels(project(places, T))
    mapped = places, errors[:, None] * errors[:, :, None]
    points = PointMatches(pixels, np.ones(count), np.full(count, -1), np.arange(count), *mapped)
    answer = PoseSolver(rig, Config()).solve(Matches(0, points))
    assert answer.map_sigma[0] == pytest.approx(0.05 * np.linalg.norm(T[:3, 3]), abs=1e-3)


def test_two_places_that_look_alike_give_no_pose():
    world = PointWorld(duration_s=0.1)
    here = world.answer(int(world.stamps[0])).points
    solver = PoseSolver(world.rig, Config())
    both = PointMatches(*(np.concatenate([getattr(here, f.name)] * 2) for f in fields(here)))
    both.positions[len(here) :] += [10, 0, 0]
    assert solver.solve(Matches(0, here)).has_pose
    assert not solver.solve(Matches(0, both)).has_pose
    assert not solver.solve(Matches(0)).has_pose


def view_of_posts_and_a_few_points(seed):
    """Six landmarks are too few, and upright lines alone leave the height free."""
    rng, rig = np.random.default_rng(seed), default_rig(False)
    camera = rig.cameras[0]
    T = shifted(z=1.5) @ camera.T_imu_camera
    places = rng.uniform([3, -2, 0.5], [6, 2, 2.5], (6, 3))
    pixels = camera.to_pixels(project(places, T)) + rng.normal(0, 0.3, (6, 2))
    small = np.tile(0.003**2 * np.eye(3), (8, 1, 1))
    points = PointMatches(pixels, np.ones(6), np.full(6, -1), np.arange(6), places, small[:6])
    feet = np.column_stack([rng.uniform(3, 6, 8), np.linspace(-2, 2, 8), np.full(8, 0.7)])
    posts = MapLines(100 + np.arange(8), np.stack([feet, feet + np.array([0, 0, 1.5])], 1), small)
    T_guess = shifted(0.2, -0.1, 0.1, 0.03) @ T
    prediction = Prediction(
        0,
        -T[2, :3],
        0.5,
        T_guess,
        np.diag([0.3, 0.3, 0.3, 0.01, 0.01, 0.07]) ** 2,
        window=LocalWindow(np.eye(4)),
    )
    segments = project(posts.ends, T) + rng.normal(0, 0.3 / camera.focal_px, (8, 2, 2))
    return rig, T, Matches(0, points, segments=segments, nearby_lines=posts, prediction=prediction)


@pytest.mark.parametrize("seed", range(4))
def test_two_layers_find_a_pose_that_neither_finds_alone(seed):
    rig, T, both = view_of_posts_and_a_few_points(seed)

    def solve(**changes):
        return PoseSolver(rig, Config()).solve(replace(both, **changes))

    assert not solve(points=PointMatches()).has_pose
    assert not solve(nearby_lines=MapLines()).has_pose
    assert not solve(segments=both.segments + 0.02).has_pose
    answer = solve()
    error = pose_error(T, answer.T_map_camera)
    assert (answer.evidence, len(answer.points), len(answer.lines)) == (Evidence.WEAK, 6, 8)
    assert np.linalg.norm(error[:3]) < 0.03
    assert error @ np.linalg.solve(answer.covariance, error) < 22


def test_a_segment_that_two_layers_match_is_used_once():
    rig, _, both = view_of_posts_and_a_few_points(0)
    described = replace(both.nearby_lines, ids=both.nearby_lines.ids + 100)
    matches = replace(both, lines=LineMatches(both.segments, described)[:5])
    ids = PoseSolver(rig, Config()).solve(matches).lines.map_lines.ids
    assert sorted(ids) == [105, 106, 107, 200, 201, 202, 203, 204]


def test_every_camera_of_a_rig_of_three_reaches_the_layers_with_its_corrected_mount(monkeypatch):
    rig, _, matches = view_of_posts_and_a_few_points(0)
    camera, given = rig.cameras[0], []
    mounts = np.array([shifted(y=0.1 * k) @ camera.T_imu_camera for k in range(3)])
    intrinsics = np.tile(camera.padded_intrinsics, (3, 1))
    prediction = replace(matches.prediction, mounts=mounts, intrinsics=intrinsics)
    monkeypatch.setattr(LineLayer, "search", lambda _, matches, rig, support: given.append(rig))
    solver = PoseSolver(replace(rig, cameras=(camera,) * 3), Config())
    solver.solve(replace(matches, points=PointMatches(), prediction=prediction))
    assert np.array_equal([each.T_imu_camera for each in given[0].cameras], mounts)
