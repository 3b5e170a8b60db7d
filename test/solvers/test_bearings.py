import numpy as np
import pytest

from vil_localizer.errors import InputError
from vil_localizer.geometry import exp_twist, invert, pose_error, transform_points
from vil_localizer.solvers import solve_optimal_pose, solve_robust_pose

K = np.diag([200.0, 200, 1])


def scene(seed, count, behind=False):
    """Points all around the camera, or all behind it, seen to half a pixel."""
    rng = np.random.default_rng(seed)
    T_map_camera, local = exp_twist(rng.normal(size=6)), rng.normal(size=(count, 3)) * 4
    local[:, 2] = -np.abs(local[:, 2]) if behind else local[:, 2]
    bearings = local / np.linalg.norm(local, axis=1, keepdims=True)
    noise = rng.normal(size=(count, 3)) * 0.5 / K[0, 0]
    return T_map_camera, transform_points(T_map_camera, local), bearings + noise


def chi2(pose, T_map_camera):
    error = pose_error(invert(pose.T_camera_map), T_map_camera)
    return error @ np.linalg.solve(pose.covariance, error)


def test_the_optimal_pose_from_bearings_has_an_honest_covariance():
    scenes = [scene(seed, 40) for seed in range(40)]
    found = [chi2(solve_optimal_pose(K, None, X, bearings=b), T) for T, X, b in scenes]
    assert 4.5 < np.mean(found) < 7.5


@pytest.mark.parametrize("has_gravity", [False, True])
def test_the_robust_pose_is_found_from_what_is_behind(has_gravity):
    T, places, bearings = scene(1, 100, behind=True)
    bearings[30:65], bearings[65:] = -bearings[30:65], np.roll(bearings[65:], 1, axis=0)
    gravity = -T[2, :3] if has_gravity else None
    pose = solve_robust_pose(K, points3d=places, bearings=bearings, gravity=gravity)
    assert np.flatnonzero(pose.point_inliers).tolist() == list(range(30))
    assert chi2(pose, T) < 25


def test_unrelated_bearings_give_no_pose():
    for seed in range(10):
        (T, places, _), others = scene(seed, 100), scene(seed + 10, 100)[2]
        assert not solve_robust_pose(K, None, places, bearings=others, gravity=-T[2, :3])


def test_bad_bearings_are_named():
    _, places, bearings = scene(0, 8)
    with pytest.raises(InputError, match="either points2d or bearings"):
        solve_optimal_pose(K, bearings[:, :2], places, bearings=bearings)
    with pytest.raises(InputError, match="zero vector in row 0"):
        solve_optimal_pose(K, None, places, bearings=0 * bearings)
