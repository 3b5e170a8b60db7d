from dataclasses import replace

import numpy as np
import pytest

from support import PointWorld, blinded, map_poses, odometry_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.geometry.rotations import exp_rotation, exp_twist
from vil_localizer.geometry.transforms import invert, log_twist, with_error
from vil_localizer.messages import Bookmark, Evidence, PoseConstraint, Status, Tracks
from vil_localizer.simulation.motion import flight_round_room


def statuses(estimates):
    """The sequence of statuses, without repeats."""
    values = [e.status for e in estimates]
    return [s for s, before in zip(values, [None, *values], strict=False) if s is not before]


def largest_jump(world, estimates):
    odometry = odometry_poses(estimates)
    paths = odometry.positions, world.truth.at(odometry.stamps_ns)[:, :3, 3]
    estimated, true = (np.linalg.norm(np.diff(path, axis=0), axis=1) for path in paths)
    return np.abs(estimated - true).max()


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


@pytest.mark.parametrize(("is_exact", "least", "most"), [(False, 2, 9), (True, 0.1, 6)])
def test_the_covariance_is_honest(is_exact, least, most):
    """For mounts drawn from the prior. With an exact one it is too wide until motion shows that."""
    nees = []
    for seed in range(6):
        world = PointWorld(seed)
        camera, error = world.rig.cameras[0], world.rng.normal(size=6) * np.repeat([0.02, 0.035], 3)
        stated = replace(
            camera, T_imu_camera=with_error(camera.T_imu_camera, error * (not is_exact))
        )
        fuser = Fuser(replace(world.rig, cameras=(stated,)), Config())
        poses, covariances = map_poses(world.run(world.answer, fuser=fuser))
        nees.append(compare(poses, world.truth).nees(covariances).mean())
    assert least < np.mean(nees) < most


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


def test_coasts_outside_the_map_until_too_uncertain():
    world = PointWorld(duration_s=24)
    fuser = Fuser(world.rig, Config(max_position_sigma=0.06))
    estimates = world.run(
        lambda stamp: world.answer(stamp) if 2 < world.seconds(stamp) < 3 else None, fuser=fuser
    )
    poses, covariances = map_poses(estimates)
    assert statuses(estimates)[-2:] == [Status.LOCALIZED, Status.LOST]
    assert world.seconds(poses.stamps_ns[-1]) > 5
    assert covariances[-1, :3, :3].trace() > 4 * covariances[10, :3, :3].trace()


def test_one_wrong_answer_only_withholds_the_pose_until_the_next():
    world = PointWorld()
    estimates = world.run(
        lambda stamp: world.answer(stamp, shifted(2) if 4 < world.seconds(stamp) < 4.4 else None)
    )
    assert sum(estimate.status is Status.LOST for estimate in estimates) == 9
    assert world.fuser.counts["map answers in conflict"] == 1
    assert compare(map_poses(estimates)[0], world.truth).distances.max() < 0.05


def test_a_weak_answer_needs_a_second_that_agrees():
    world = PointWorld(duration_s=6)
    scattered = world.run(
        lambda stamp: world.answer(stamp, shifted(3 * world.seconds(stamp)), count=12)
    )
    assert Status.LOCALIZED not in statuses(scattered)
    assert statuses(world.run(lambda stamp: world.answer(stamp, count=12)))[-1] is Status.LOCALIZED


def test_relocalizes_when_the_map_disagrees_and_odometry_does_not_jump():
    world, elsewhere = PointWorld(), shifted(5, 3, yaw=1.0)
    estimates = world.run(
        lambda stamp: world.answer(stamp, elsewhere if world.seconds(stamp) > 4 else None)
    )
    after, _ = map_poses([e for e in estimates if world.seconds(e.stamp_ns) > 4.6])
    assert len(after) > 60
    assert (
        compare(after, replace(world.truth, poses=elsewhere @ world.truth.poses)).distances.max()
        < 0.05
    )
    assert largest_jump(world, estimates) < 0.01


def test_a_long_blackout_is_lost_and_then_found():
    world = PointWorld(duration_s=26)

    def is_dark(stamp):
        return 3 < world.seconds(stamp) < 22

    events = (
        blinded(e) if isinstance(e, Tracks) and is_dark(e.stamp_ns) else e for e in world.events()
    )
    estimates = world.run(
        lambda stamp: None if is_dark(stamp) else world.answer(stamp), events=events
    )
    poses, covariances = map_poses(estimates)
    assert statuses(estimates)[1:] == [Status.LOCALIZED, Status.LOST, Status.LOCALIZED]
    assert compare(poses, world.truth).nees(covariances).max() < 60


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


@pytest.mark.parametrize("action", [Fuser.relocalize, Fuser.reset])
def test_no_answer_from_before_a_reset_is_believed(action):
    world = PointWorld(duration_s=6)
    fuser, events = Fuser(world.rig, Config()), list(world.events())
    before = world.run(world.answer, events=events[:600], fuser=fuser)
    action(fuser)
    fuser.on_answer(world.answer([e for e in before if e.prediction][-1].stamp_ns))
    after = world.run(events=events[600:1100], fuser=fuser)
    assert before[-1].status is Status.LOCALIZED
    assert Status.LOCALIZED not in statuses(after)
    assert not any(e.prediction.has_pose for e in after if e.prediction)
    assert (after[0].odometry is None) == (action is Fuser.reset)
    assert world.run(world.answer, events=events[1100:], fuser=fuser)[-1].status is Status.LOCALIZED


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


def test_weak_answers_that_are_tilted_never_overturn_the_pose():
    world, tilted = PointWorld(), exp_twist(np.array([0.15, 0, 0, 1.0, 0, -1.5]))
    estimates = world.run(
        lambda stamp: (
            world.answer(stamp) if world.seconds(stamp) < 4 else world.answer(stamp, tilted, 14)
        )
    )
    assert statuses(estimates) == [Status.INITIALIZING, Status.LOCALIZED]
    assert world.fuser.counts["map answers not upright"] >= 5
    assert compare(map_poses(estimates)[0], world.truth).distances.max() < 0.1


def cut_at(world, seconds, corners=None):
    """The events, with no track surviving that moment, and only so many `corners` from then on."""
    for event in world.events():
        if isinstance(event, Tracks) and world.seconds(event.stamp_ns) > seconds:
            columns = event.ids + 10**6, event.pixels, event.right_pixels
            event = Tracks(event.stamp_ns, event.is_keyframe, *(c[:corners] for c in columns))
        yield event


@pytest.mark.parametrize("silent_s", [0, 5])
def test_after_a_break_only_a_new_answer_brings_the_pose_back(silent_s):
    """The one from before the break comes late; and a silent map does not mean being outside it."""
    world = PointWorld(duration_s=10)

    def ask(stamp):
        seconds = world.seconds(stamp)
        return None if 7.3 - silent_s < seconds < 8.5 else world.answer(stamp)

    estimates = world.run(ask, delay_s=0.3, events=cut_at(world, 7.3))
    assert statuses(e for e in estimates if 7.3 < world.seconds(e.stamp_ns) < 8.8) == [Status.LOST]
    assert estimates[-1].status is Status.LOCALIZED


@pytest.mark.parametrize("is_answered", [False, True])
def test_a_break_to_a_plain_wall_also_needs_the_maps_word(is_answered):
    world = PointWorld(duration_s=7)
    estimates = world.run(
        lambda stamp: world.answer(stamp) if is_answered or world.seconds(stamp) < 5 else None,
        events=cut_at(world, 5, corners=14),
    )
    after = statuses(e for e in estimates if world.seconds(e.stamp_ns) > 5.12)
    assert after == [Status.LOST, Status.LOCALIZED][: 1 + is_answered]


def test_a_wrong_answer_from_before_a_break_does_not_restart_the_filter():
    world = PointWorld(duration_s=9)

    def ask(stamp):
        is_wrong = 7.1 < world.seconds(stamp) < 7.3
        return world.answer(stamp, shifted(2), 14) if is_wrong else world.answer(stamp)

    estimates = world.run(ask, delay_s=0.3, events=cut_at(world, 7.3))
    assert world.fuser.counts["map answers in conflict"] == 1
    assert world.fuser.counts["restarts"] == 0
    assert estimates[-1].status is Status.LOCALIZED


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


def test_answers_that_follow_the_prediction_do_not_clear_a_conflict():
    world = PointWorld()

    def ask(stamp):
        seconds = world.seconds(stamp)
        if 3 < seconds < 3.4 or 6 < seconds < 6.4:
            return world.answer(stamp, shifted(0.5), 14)
        answer = world.answer(stamp)
        return answer if seconds < 3 else replace(answer, evidence=Evidence.FOLLOWS_PREDICTION)

    estimates = world.run(ask)
    changes = [change for estimate in estimates for change in estimate.changes]
    assert [change.phase for change in changes][:4] == [
        "searching",
        "tracking",
        "disputed",
        "ambiguous",
    ]
    assert "the map shows another place, 0." in changes[2].reason
    assert not any(e.prediction.is_localized for e in estimates[75:115] if e.prediction)


def test_a_failed_update_restarts_the_filter_and_says_so():
    world = PointWorld(duration_s=5)
    broken = PoseConstraint(np.eye(4), information=np.eye(6).ravel(), gradient=np.full(6, np.nan))

    def ask(stamp):
        answer = world.answer(stamp)
        return replace(answer, constraint=broken) if 2 < world.seconds(stamp) < 2.4 else answer

    after, fuser = world.run(ask), world.fuser
    assert (fuser.counts["restarts"], fuser.last_failure) == (1, "an update failed numerically")
    assert statuses(after)[-2:] == [Status.LOST, Status.LOCALIZED]
