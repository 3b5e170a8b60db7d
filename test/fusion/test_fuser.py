"""The fuser's start, its odometry, and how it carries on."""

from dataclasses import replace

import numpy as np
import pytest

from support import PointWorld, map_poses, odometry_poses, shifted, statuses
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import EXACT
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.geometry.transforms import invert, log_twist, with_error
from vil_localizer.messages import Bookmark, Status, Tracks
from vil_localizer.simulation.motion import flight_round_room


@pytest.mark.parametrize(
    ("stereo", "rest_s", "latest_s"), [(False, 0, 2.0), (True, 0, 0.6), (False, 2.0, 0.5)]
)
def test_starts_by_itself_and_follows_the_flight(stereo, rest_s, latest_s):
    world = PointWorld(stereo=stereo, rest_s=rest_s)
    estimates = world.run()
    odometry = odometry_poses(estimates)
    assert statuses(estimates) == [Status.INITIALIZING, Status.ODOMETRY_ONLY]
    assert world.seconds(odometry.stamps_ns[0]) <= latest_s
    assert compare(odometry, world.truth, "se3").rmse < 0.03


def steady_drive():
    return PointWorld(duration_s=5, path=lambda t: np.array([shifted(0, 0.5 * s, 1.5) for s in t]))


def test_one_camera_at_constant_velocity_says_that_it_assumes_the_scale():
    moving = [e.odometry for e in steady_drive().run() if e.odometry]
    way = np.linalg.norm(moving[-1].T_odom_imu[:3, 3] - moving[0].T_odom_imu[:3, 3])
    assert len(moving) >= 50
    assert min(each.scale_sigma for each in moving) > 0.5
    assert abs(way - 0.025 * len(moving)) < 2 * np.sqrt(moving[-1].covariance[:3, :3].trace())


def test_a_map_answer_replaces_an_assumed_scale():
    world = steady_drive()
    estimates = world.run(lambda stamp: world.answer(stamp) if world.seconds(stamp) > 3 else None)
    poses, _ = map_poses(estimates)
    assert statuses(estimates)[1:] == [Status.ODOMETRY_ONLY, Status.LOCALIZED]
    assert estimates[-1].odometry.scale_sigma == 0
    assert compare(poses, world.truth).distances.max() < 0.05


def test_hovering_does_not_drift():
    flight = flight_round_room(0)

    def slowing(t):
        T = flight(4 * np.tanh(t / 4))
        T[:, :3, :3] = T[:, :3, :3] @ exp_rotation(0.01 * np.sin(t[:, None] * [1.1, 1.7, 2.3]))
        return T

    world = PointWorld(duration_s=35, path=slowing)
    positions = odometry_poses(world.run()).positions
    assert world.fuser.counts["frames at rest"] == 0
    assert np.ptp(positions[-400:], axis=0).max() < 0.05


def test_a_map_answer_starts_it_sooner():
    world = PointWorld(duration_s=2)
    poses, _ = map_poses(world.run(world.answer))
    assert world.seconds(poses.stamps_ns[0]) < 0.5
    assert compare(poses, world.truth).rmse < 0.02


@pytest.mark.parametrize("is_exact", [False, True])
def test_the_covariance_is_honest(is_exact):
    """With a calibration that is stated as exact, and with mounts drawn from the usual prior."""
    nees = []
    for seed in range(6):
        world = PointWorld(seed)
        camera, error = world.rig.cameras[0], world.rng.normal(size=6) * np.repeat([0.02, 0.035], 3)
        moved = replace(camera, T_imu_camera=with_error(camera.T_imu_camera, error))
        rig = replace(world.rig, sigmas=EXACT) if is_exact else replace(world.rig, cameras=(moved,))
        poses, covariances = map_poses(world.run(world.answer, fuser=Fuser(rig, Config())))
        nees.append(compare(poses, world.truth).nees(covariances).mean())
    assert 2 < np.mean(nees) < 9


def test_rest_neither_drifts_nor_counts_the_same_landmarks_again():
    world = PointWorld(duration_s=12, rest_s=99)
    poses, covariances = map_poses(world.run(world.answer))
    assert np.ptp(poses.positions[20:], axis=0).max() < 0.01
    assert world.fuser.counts["map answers used"] > 20
    assert covariances[-1, :3, :3].trace() > 0.4 * covariances[25, :3, :3].trace()


@pytest.mark.parametrize(("delay_s", "is_used"), [(1.0, True), (4.0, False)])
def test_late_answers_update_their_own_clone(delay_s, is_used):
    world = PointWorld()
    poses, _ = map_poses(world.run(world.answer, delay_s))
    assert (len(poses) > 100) == is_used
    if is_used:
        assert compare(poses, world.truth).rmse < 0.03
    else:
        assert world.fuser.counts["map answers too late"] > 0


def test_works_in_a_utm_map():
    world, T_map_world = PointWorld(duration_s=4), shifted(691_000, 5_334_000, 500, yaw=2.0)
    poses, _ = map_poses(world.run(lambda stamp: world.answer(stamp, T_map_world)))
    assert compare(poses, replace(world.truth, poses=T_map_world @ world.truth.poses)).rmse < 0.02


def test_an_initial_pose_is_carried_across_the_start():
    world = PointWorld(duration_s=4)
    fuser = Fuser(world.rig, Config())
    fuser.set_initial_pose(world.truth.poses[0])
    estimates = world.run(fuser=fuser)
    last = [e.prediction for e in estimates if e.prediction][-1]
    truth = world.truth.at(np.array([last.stamp_ns]))[0] @ world.rig.cameras[0].T_imu_camera
    np.testing.assert_allclose(last.T_map_camera, truth, atol=0.06)
    assert Status.LOCALIZED not in statuses(estimates)


@pytest.mark.parametrize("offset_s", [0.02, -0.02])
def test_an_undeclared_clock_offset_is_found(offset_s):
    world, shift = PointWorld(), round(offset_s * 1e9)
    events = (
        e if isinstance(e, Tracks) else replace(e, stamp_ns=e.stamp_ns + shift)
        for e in world.events()
    )
    estimates = world.run(world.answer, events=events)
    assert estimates[-1].odometry.time_offset_s == pytest.approx(offset_s, abs=0.002)
    assert compare(map_poses(estimates)[0], world.truth).rmse < 0.015


def test_two_minutes_at_rest_with_no_map_do_not_drift():
    world = PointWorld(duration_s=120, rest_s=999)
    assert np.ptp(odometry_poses(world.run()).positions, axis=0).max() < 0.01


def test_odometry_between_frames_follows_the_truth():
    world = PointWorld(duration_s=3, stereo=True)
    fuser, between = Fuser(world.rig, Config()), []
    for event in world.events():
        fuser.on_tracks(event) if isinstance(event, Tracks) else fuser.on_imu(event)
        between += [] if isinstance(event, Tracks) else [fuser.odometry_now()]
    stamps, odometries = zip(*between[-300:], strict=True)
    poses, truth = np.array([o.T_odom_imu for o in odometries]), world.truth.at(np.array(stamps))
    assert set(np.diff(stamps)) == {5_000_000}
    steps, true_steps = (invert(T[:-1]) @ T[1:] for T in (poses, truth))
    assert np.median(np.abs(steps - true_steps).max(axis=(1, 2))) < 2e-4
    assert np.abs(steps - true_steps).max() < 0.015
    twists = np.array([odometry.twist for odometry in odometries[1:]])
    np.testing.assert_allclose(
        twists, log_twist(true_steps)[:, [3, 4, 5, 0, 1, 2]] / 0.005, atol=0.06
    )


def test_a_successor_resumes_the_odometry_and_looks_near_the_last_pose():
    world = PointWorld(duration_s=5, stereo=True)
    events, successor = list(world.events()), Fuser(world.rig, Config())
    last = world.run(world.answer, events=events[:500])[-1]
    successor.set_initial_pose(shifted(50))
    successor.resume(last.bookmark())
    after = world.run(events=events[600:], fuser=successor)
    np.testing.assert_allclose(odometry_poses(after).positions[0], last.odometry.T_odom_imu[:3, 3])
    guess = [e.prediction for e in after if e.prediction][-1]
    miss = guess.T_map_camera[:3, 3] - world.truth.at(np.array([guess.stamp_ns]))[0, :3, 3]
    assert np.linalg.norm(miss) < 2 * guess.position_sigma < 1.5
    assert Status.LOCALIZED not in statuses(after)


def test_the_initial_pose_holds_again_when_a_bag_with_a_gap_loops():
    world = PointWorld(duration_s=6, stereo=True)
    fuser = Fuser(world.rig, Config())
    fuser.set_initial_pose(world.truth.poses[0])
    events = [e for e in world.events() if not 3 < world.seconds(e.stamp_ns) < 4.5]
    world.run(world.answer, events=events, fuser=fuser)
    again = world.run(events=events[:300], fuser=fuser)
    assert fuser.counts["restarts"] == 2
    assert [e.prediction.has_pose for e in again if e.prediction][-2:] == [True, True]


@pytest.mark.parametrize(("metres", "holds"), [(0.1, True), (2.0, False)])
def test_a_successor_keeps_the_initial_pose_only_if_the_robot_has_not_left_it(metres, holds):
    world = PointWorld(duration_s=1, stereo=True)
    fuser = Fuser(world.rig, Config())
    fuser.set_initial_pose(world.truth.poses[0])
    fuser.resume(Bookmark(int(world.stamps[0]), shifted(metres)))
    assert {e.prediction.has_pose for e in world.run(fuser=fuser) if e.prediction} == {holds}
