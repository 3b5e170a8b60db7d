"""The cloud's likelihood and the fit to it, against integrals and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from support import PointWorld, numeric_jacobian
from vil_localizer.fusion.measurements import window_landmarks
from vil_localizer.geometry import exp_twist, invert, pose_error, transform_points, with_error
from vil_localizer.messages import CloudPatch, LocalWindow, Tracks
from vil_localizer.registration.cloud import Adjustment, Body, Surfaces
from vil_localizer.registration.cloud.lens import landmarks_by_intrinsics
from vil_localizer.registration.cloud.valleys import Minima

VOXEL, UTM = 0.05, np.array([691_000, 5_334_000, 500.0])


def planes(*placed):
    """Each is 4 m square, at right angles to an axis and at that place along it."""
    square = np.mgrid[:1, :80, :80].reshape(3, -1).T * VOXEL
    points = [np.roll(square + place * np.eye(3)[0], axis, axis=1) for axis, place in placed]
    normals = np.repeat(np.eye(3)[[axis for axis, _ in placed]], len(square), axis=0)
    return CloudPatch(np.concatenate(points) + UTM, normals, np.zeros(len(normals)), VOXEL)


def test_a_plane_gives_the_gaussian_of_the_distance_from_it_whatever_the_error():
    rng, surfaces = np.random.default_rng(0), Surfaces(planes((2, 0.01)))
    errors = rng.normal(0, 0.06, (200, 3))
    sigmas = np.hypot(errors[:, 2], surfaces.sigma(0))
    heights = rng.uniform(-1.5, 1.5, 200) * sigmas
    places = np.column_stack([rng.uniform(1.5, 2.5, (200, 2)), 0.01 + heights]) + UTM
    densities = surfaces.likelihoods(places, errors, np.ones(200)).densities
    np.testing.assert_allclose(densities, norm.pdf(heights, scale=sigmas), rtol=0.15)


def corner_problem(*placed):
    """Landmarks on the first three planes, seen from the middle of the room."""
    rng, patch = np.random.default_rng(1), planes(*placed)
    T_map_camera = with_error(np.eye(4), np.append(UTM + 2, np.zeros(3)))
    inner = (np.abs(patch.positions[: 3 * 6400] - UTM - 2) < 1.5).sum(axis=1) == 2
    places = rng.choice(patch.positions[: 3 * 6400][inner], 150) - T_map_camera[:3, 3]
    body = Body.rigid(places * rng.normal(1, 0.005, (150, 1)), 0.005 * places)
    body = replace(body, modes=0.02 * places[:, :, None])
    covariance = np.diag([0.2] * 3 + [0.01] * 3) ** 2
    return Adjustment(Surfaces(patch), body, T_map_camera, covariance)


def test_the_equations_are_the_derivatives_of_the_cost():
    problem = corner_problem((0, 0), (1, 0), (2, 0))
    fit = problem.start.moved(np.array([0.01, -0.01, 0.005, 0.001, 0, -0.002, 0.3]))
    slope = numeric_jacobian(lambda step: np.array([fit.moved(100 * step).cost]), 7)[0] / 100
    np.testing.assert_allclose(fit.equations[1], -slope / 2, atol=0.01 * np.abs(slope).max())

    surfaces, places, errors = problem.surfaces, fit.places, (problem.errors, np.ones(150))
    bends = numeric_jacobian(
        lambda step: surfaces.likelihoods(places + 10 * step, *errors).gradients.ravel(), 3
    )
    hessians = surfaces.likelihoods(places, *errors).hessians
    misses = np.linalg.norm(bends.reshape(-1, 3, 3) / 10 - hessians, axis=(1, 2))
    assert np.percentile(misses / np.linalg.norm(hessians, axis=(1, 2)), 90) < 1e-3


def test_every_start_converges_to_the_same_pose():
    problem, rng = corner_problem((0, 0), (1, 0), (2, 0)), np.random.default_rng(2)
    starts = [problem.start.moved(np.pad(rng.normal(0, 0.15, 3), (0, 4))) for _ in range(8)]
    poses = np.array([start.converged(0.3, 1e-4).pose for start in starts])
    assert np.abs(pose_error(poses, poses[0])).max() < 0.001
    assert np.abs(pose_error(poses, problem.T_map_camera)).max() < 0.02  # the scale is free


def test_two_walls_that_fit_alike_are_both_covered():
    problem = corner_problem((0, 0), (1, 0), (2, 0), (0, -0.25))
    problem = replace(problem, T_map_camera=with_error(problem.T_map_camera, -0.125 * np.eye(6)[0]))
    minima = Minima.around(replace(problem, body=problem.body.stiffened()).start)
    assert abs(minima.mean.unknowns[0]) < 0.12
    assert minima.scatter[0, 0] > 0.07**2
    assert minima.scatter[1, 1] < 0.01**2


@pytest.fixture(scope="module")
def stereo_window():
    world = PointWorld(duration_s=3, stereo=True)
    frames = [event for event in world.events() if isinstance(event, Tracks)][::4]
    poses, rig = world.truth.at(np.array([frame.stamp_ns for frame in frames])), world.rig
    covariance = 1e-8 * np.eye(6 * len(poses) + 6).ravel()
    seen, views = window_landmarks(frames, rig, poses, 1.0), rig.camera_poses(poses)
    return LocalWindow(poses=poses, covariance=covariance, landmarks=seen, views=views), rig


def test_a_mode_moves_the_landmarks_as_triangulating_from_the_moved_keyframes_does(stereo_window):
    window, rig = stereo_window
    twists = np.random.default_rng(0).normal(0, 1e-4, (len(window.poses), 6))
    along = np.pad(twists.ravel(), (6, 0))
    body = Body.of_window(replace(window, covariance=np.outer(along, along).ravel()))
    moved = Body.of_window(
        replace(window, views=rig.camera_poses(exp_twist(twists) @ window.poses))
    )
    expected = body.modes @ body.by_clones @ twists.ravel()
    misses = np.linalg.norm(moved.places - body.places - expected, axis=1)
    assert np.median(misses) < 0.05 * np.median(np.linalg.norm(expected, axis=1))


def test_a_third_camera_that_sees_nothing_changes_nothing(stereo_window):
    window, rig = stereo_window
    wider, seen = replace(rig, cameras=(*rig.cameras, rig.cameras[0])), window.landmarks
    seen = replace(seen, views=seen.views // 2 * 3 + seen.views % 2)
    other = replace(window, landmarks=seen, views=wider.camera_poses(window.poses))
    places = transform_points(invert(window.T_world_camera), seen.positions)
    np.testing.assert_allclose(Body.of_window(other).places, places, atol=1e-6)
    np.testing.assert_allclose(
        landmarks_by_intrinsics(other, wider), landmarks_by_intrinsics(window, rig), atol=1e-9
    )
