import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from support import numeric_jacobian, shifted
from vil_localizer.geometry import Trajectory, bearing_axes
from vil_localizer.geometry.rotations import (
    exp_rotation,
    exp_twist,
    log_rotation,
    quaternion_of,
    rotation_of,
)
from vil_localizer.geometry.transforms import (
    carried_pose,
    carried_twist,
    invert,
    level_rotation,
    log_twist,
    make_transform,
    pose_error,
    skew,
    transform_points,
)
from vil_localizer.geometry.triangulation import (
    Observations,
    positions_and_covariances,
    triangulate,
)


@pytest.mark.parametrize("size", [0.0, 1e-7, 1e-3, 1.0])
def test_twist_exponential_is_the_matrix_exponential(size):
    twist = np.random.default_rng(0).normal(size=6) * [size, size, size, 1, 1, 1]
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = skew(twist[:3]), twist[3:]
    np.testing.assert_allclose(exp_twist(twist), expm(generator), atol=1e-9)


@pytest.mark.parametrize("up", [[0, 0, 1], [0, 0, -1], [1, 0, 0], [0.6, 0, -0.8]])
def test_level_rotation_turns_up_to_z(up):
    np.testing.assert_allclose(level_rotation(np.array(up, float)) @ up, [0, 0, 1], atol=1e-12)


def test_trajectory_interpolates_but_not_across_gaps():
    stamps = np.array([0, 100, 2000]) * 10**6
    trajectory = Trajectory(stamps, np.array([shifted(), shifted(1, yaw=0.4), shifted(5)]))
    np.testing.assert_allclose(
        trajectory.at(np.array([25 * 10**6]))[0], shifted(0.25, yaw=0.1), atol=1e-12
    )
    asked = np.array([-50, 0, 50, 900, 2000, 2050]) * 10**6
    assert trajectory.covers(asked).tolist() == [False, True, True, False, True, False]


@pytest.mark.parametrize("prior_weight", [0.0, 30.0])
@pytest.mark.parametrize("point", [[0.3, -0.2, 4.0], [4.0, 0.3, 0.0], [0.3, 1.0, -4.0]])
def test_triangulation_matches_a_general_optimizer_in_any_direction(prior_weight, point):
    rng, point = np.random.default_rng(1), np.array(point)
    views = exp_twist(rng.normal(size=(5, 6)) * [0.1, 0.1, 0.1, 0.5, 0.5, 0.5])

    def bearings(position, noise=0.0):
        local = np.array([transform_points(invert(T), position) for T in views]) + noise
        return local / np.linalg.norm(local, axis=1, keepdims=True)

    def residuals(position):
        return np.append(450 * (bearings(position) - seen), prior_weight * (position - prior))

    seen, prior = bearings(point, rng.normal(size=(5, 3)) / 110), point + 0.03
    weights, prior_weights = 450 * bearing_axes(seen)[:, :2], prior_weight * np.eye(3)[None]
    rows = triangulate(
        Observations(np.array([0, 5]), np.arange(5), seen, weights, prior[None], prior_weights),
        views,
    )
    assert rows.in_front.all()
    positions, covariances = positions_and_covariances(rows, views)
    best = least_squares(residuals, point).x
    J = numeric_jacobian(lambda step: residuals(best + step), 3)
    np.testing.assert_allclose(positions[0], best, atol=1e-3)
    np.testing.assert_allclose(covariances[0], np.linalg.inv(J.T @ J), rtol=0.01, atol=1e-7)


def test_a_carried_frame_has_the_pose_error_and_twist_of_finite_differences():
    rng = np.random.default_rng(5)
    T_parent_a, T_a_b = exp_twist(rng.normal(size=(2, 6)))
    root, twist = rng.normal(size=(6, 6)), rng.normal(size=6)

    def error_of_b(error):
        T = make_transform(
            exp_rotation(error[3:]) @ T_parent_a[:3, :3], T_parent_a[:3, 3] + error[:3]
        )
        return pose_error(T @ T_a_b, T_parent_a @ T_a_b)

    def step_of_b(step):
        return np.roll(log_twist(invert(T_a_b) @ exp_twist(np.roll(step, 3)) @ T_a_b), 3)

    J, spread = numeric_jacobian(error_of_b, 6), root @ root.T
    np.testing.assert_allclose(
        carried_pose(T_parent_a, spread, T_a_b)[1], J @ spread @ J.T, atol=1e-5
    )
    J = numeric_jacobian(step_of_b, 6)
    for found, expected in zip(
        carried_twist(twist, spread, T_a_b), (J @ twist, J @ spread @ J.T), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("angle", [0.0, 1e-12, 1e-6, 1.0, 3.0, np.pi - 1e-9])
def test_rotations_agree_with_scipy(angle):
    axes = np.vstack([np.random.default_rng(0).normal(size=(50, 3)), np.eye(3)])
    vectors = angle * axes / np.linalg.norm(axes, axis=1, keepdims=True)
    truth = Rotation.from_rotvec(vectors)
    np.testing.assert_allclose(exp_rotation(vectors), truth.as_matrix(), atol=1e-14)
    np.testing.assert_allclose(log_rotation(truth.as_matrix()), vectors, atol=1e-12)
    np.testing.assert_allclose(rotation_of(-3 * truth.as_quat()), truth.as_matrix(), atol=1e-14)
    alike = (quaternion_of(truth.as_matrix()) * truth.as_quat()).sum(axis=1)
    np.testing.assert_allclose(np.abs(alike), 1, atol=1e-14)
