from dataclasses import fields

import numpy as np

from support import PointWorld
from vil_localizer.config import Config
from vil_localizer.geometry.transforms import pose_error
from vil_localizer.messages import Matches, PointMatches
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


def test_two_places_that_look_alike_give_no_pose():
    world = PointWorld(duration_s=0.1)
    here = world.answer(int(world.stamps[0])).points
    solver = PoseSolver(world.rig, Config())
    both = PointMatches(*(np.concatenate([getattr(here, f.name)] * 2) for f in fields(here)))
    both.positions[len(here) :] += [10, 0, 0]
    assert solver.solve(Matches(0, here)).has_pose
    assert not solver.solve(Matches(0, both)).has_pose
    assert not solver.solve(Matches(0)).has_pose
