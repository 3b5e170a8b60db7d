"""What the filter takes of an answer, and what a refused one leaves behind."""

from dataclasses import replace

import numpy as np

from support import PointWorld, map_poses, shifted, statuses
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import EXACT
from vil_localizer.messages import Evidence, MapAnswer, PoseConstraint, Status


def test_a_minute_before_a_wall_that_is_2_cm_off_keeps_that_in_the_covariance():
    world = PointWorld(duration_s=60, rest_s=999)
    world.mapped += [0.02, 0, 0]
    fuser = Fuser(replace(world.rig, sigmas=EXACT), Config())
    estimates = world.run(
        lambda stamp: replace(world.answer(stamp), map_sigma=np.array([0.01, 0.0])), fuser=fuser
    )
    poses, covariances = map_poses(estimates)
    result = compare(poses, world.truth)
    assert result.distances[-1] > 0.015
    assert covariances[:, 0, 0].min() > 0.01**2
    assert result.nees(covariances).max() < 22.5


def test_an_answer_that_the_update_refuses_leaves_the_users_hint():
    world = PointWorld(duration_s=4, stereo=True)
    fuser = Fuser(world.rig, Config())
    fuser.set_initial_pose(world.truth.poses[0])

    def ask(stamp):
        """A strong answer from elsewhere, whose matches do not fit its own pose."""
        answer = world.answer(stamp, shifted(20))
        points = replace(answer.points, positions=answer.points.positions + np.array([0, 30, 0]))
        return replace(answer, points=points) if world.seconds(stamp) > 1.5 else None

    estimates = world.run(ask, fuser=fuser)
    last = [e.prediction for e in estimates if e.prediction][-1]
    assert Status.LOCALIZED not in statuses(estimates)
    assert np.linalg.norm(last.T_map_camera[:3, 3] - world.truth.positions[-1]) < 1


def cloud_answer(world, information, shift):
    """It agrees with the prediction, and its constraint pulls the newest pose along x."""
    prediction = world.prediction
    window, J = prediction.window, np.zeros((6, 6 + 6 * len(prediction.window.poses)))
    J[:, :6], J[:, -6:] = -np.eye(6), np.eye(6)
    equations = information * (J.T @ J).ravel(), information * shift * J[3]
    constraint = PoseConstraint(window.T_world_map, window.ages_ns, window.poses, *equations)
    pose = prediction.T_map_camera, prediction.covariance
    return MapAnswer(prediction.stamp_ns, Evidence.FOLLOWS_PREDICTION, *pose, constraint=constraint)


def test_a_clouds_constraint_that_the_state_rules_out_is_refused():
    world = PointWorld(duration_s=5)

    def ask(stamp):
        return world.answer(stamp) if world.seconds(stamp) < 3 else cloud_answer(world, 1e6, 0.5)

    poses, _ = map_poses(world.run(ask))
    assert world.seconds(poses.stamps_ns[-1]) > 4.5
    assert compare(poses, world.truth).distances.max() < 0.05


def test_a_clouds_constraint_that_comes_twice_counts_once():
    def last_covariance(copies):
        world = PointWorld(duration_s=5)
        fuser = Fuser(world.rig, Config())

        def ask(stamp):
            if world.seconds(stamp) < 1:
                return world.answer(stamp)
            for answer in [cloud_answer(world, 1e5, 0.0)] * copies:
                fuser.on_answer(answer)
            return None

        return map_poses(world.run(ask, fuser=fuser))[1][-1]

    np.testing.assert_allclose(last_covariance(2), last_covariance(1), rtol=1e-3, atol=1e-9)
