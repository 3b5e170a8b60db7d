"""When the fuser withholds a pose, and what brings it back."""

from dataclasses import replace

import numpy as np
import pytest

from support import PointWorld, blinded, map_poses, odometry_poses, shifted, statuses
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.geometry.rotations import exp_twist
from vil_localizer.messages import Evidence, PoseConstraint, Status, Tracks


def largest_jump(world, estimates):
    odometry = odometry_poses(estimates)
    paths = odometry.positions, world.truth.at(odometry.stamps_ns)[:, :3, 3]
    estimated, true = (np.linalg.norm(np.diff(path, axis=0), axis=1) for path in paths)
    return np.abs(estimated - true).max()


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
