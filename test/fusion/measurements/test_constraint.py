"""A cloud's constraint depends on the calibration, as the landmarks behind it do."""

from dataclasses import replace

import numpy as np
import pytest

from support import PointWorld, numeric_jacobian, shifted
from vil_localizer.config import Config
from vil_localizer.fusion.filter import Filter, InertialState, Sensors
from vil_localizer.fusion.measurements import window_landmarks
from vil_localizer.fusion.measurements.constraint import constraint_equations
from vil_localizer.geometry import invert, log_twist, with_error
from vil_localizer.messages import LocalWindow, PoseConstraint, Tracks
from vil_localizer.registration.cloud.lens import landmarks_by_intrinsics
from vil_localizer.simulation.motion import START_NS, measure
from vil_localizer.simulation.record import default_rig


def test_it_holds_the_camera_and_leaves_the_imu_as_free_as_its_mount():
    T, sensors = shifted(3, -2, 1, yaw=0.7), Sensors(default_rig(False), Config())
    for sample in measure(lambda t: np.tile(T, (len(t), 1, 1)), 0.1, None, 0).imu:
        sensors.imu.add(sample)
    filter_ = Filter(sensors, InertialState(START_NS, T, *np.zeros((3, 3))), np.eye(15))
    filter_.anchor.value, mount = np.eye(4), filter_.rig.cameras[0].T_imu_camera
    filter_.clone_pose(START_NS)
    old_mount = with_error(mount, np.array([0.01, 0, 0.02, 0, 0.03, 0]))
    constraint = PoseConstraint(
        np.eye(4), np.zeros(1, int), T[None], np.eye(12).ravel(), np.zeros(12), old_mount
    )
    information, gradient = constraint_equations(filter_, constraint, START_NS)

    by_mount = numeric_jacobian(
        lambda e: log_twist(T @ with_error(mount, e) @ invert(T @ mount)), 6
    )
    clone, mounting = slice(6, 12), slice(13, 19)  # after the anchor; after the readout
    np.testing.assert_allclose(information[clone, mounting], by_mount, atol=1e-4)
    np.testing.assert_allclose(gradient[clone], log_twist(T @ old_mount @ invert(T @ mount)))


@pytest.mark.parametrize("stereo", [False, True])
def test_the_landmarks_derivatives_by_the_intrinsics_match_finite_differences(stereo):
    world = PointWorld(duration_s=3, stereo=stereo)
    frames = [event for event in world.events() if isinstance(event, Tracks)][::4]
    poses, rig = world.truth.at(np.array([frame.stamp_ns for frame in frames])), world.rig
    seen = window_landmarks(frames, rig, poses, 1.0)
    window = LocalWindow(poses=poses, landmarks=seen, views=rig.camera_poses(poses))
    derivatives = landmarks_by_intrinsics(window, rig)
    for index, camera in enumerate(rig.cameras):
        for term, step in enumerate(np.diag([1e-3] * 4 + [1e-6] * 2)):
            cameras = list(rig.cameras)
            cameras[index] = camera.with_intrinsics(camera.intrinsics + step)
            moved = window_landmarks(frames, replace(rig, cameras=tuple(cameras)), poses, 1.0)
            numeric = (moved.positions - seen.positions) / step[term]
            misses = np.linalg.norm(derivatives[:, :, index, term] - numeric, axis=1)
            assert np.median(misses) < 0.05 * np.median(np.linalg.norm(numeric, axis=1))
