"""The real room's map, and in another tile a copy whose descriptors fit a little worse."""

from dataclasses import replace

import numpy as np
import pytest

from support import frames_in, map_poses
from vil_localizer.evaluation import compare
from vil_localizer.geometry import Trajectory, make_transform
from vil_localizer.locating import Locator
from vil_localizer.maps import Map, VisualMap, concatenate_landmarks, write_layers
from vil_localizer.pipeline import Pipeline

PLACES = [make_transform(np.eye(3), np.array([x, 0, 0])) for x in (0.0, 400.0)]


@pytest.fixture(scope="module")
def twins(room_map, tmp_path_factory):
    room, path = VisualMap.read(room_map).points, tmp_path_factory.mktemp("twins") / "map"
    marks = room.landmarks
    noise = np.random.default_rng(0).normal(0, 6, marks.descriptors.shape)
    copy = replace(
        marks,
        positions=marks.positions + PLACES[1][:3, 3],
        descriptors=(marks.descriptors + noise).clip(0, 255).astype(np.uint8),
        sighting_keyframes=marks.sighting_keyframes + len(room.keyframe_poses),
    )
    both = replace(
        room,
        landmarks=concatenate_landmarks([marks, copy]),
        keyframe_stamps_ns=np.tile(room.keyframe_stamps_ns, 2),
        keyframe_poses=np.concatenate([T @ room.keyframe_poses for T in PLACES]),
    )
    write_layers(path, both.layers())
    return Map(path)


def test_with_no_hint_neither_is_claimed(twins, room_rig, room_events):
    estimates = list(Pipeline(room_rig, twins).run(room_events))
    assert [e.stamp_ns for e in estimates if e.T_map_imu is not None] == []


@pytest.mark.parametrize("has_gravity", [False, True])
def test_a_photograph_is_placed_in_neither(twins, room_rig, room_events, room_truth, has_gravity):
    frame, camera = frames_in(room_events)[45].load(), room_rig.cameras[0]
    down = -(room_truth.at(np.array([frame.stamp_ns]))[0] @ camera.T_imu_camera)[2, :3]
    assert Locator(twins, camera).locate(frame.image, down if has_gravity else None).inliers == 0


@pytest.mark.parametrize("T", PLACES)
def test_an_initial_pose_chooses_between_them(twins, room_rig, room_events, room_truth, T):
    pipeline = Pipeline(room_rig, twins)
    pipeline.fuser.set_initial_pose(T @ room_truth.poses[0])
    poses = map_poses(list(pipeline.run(room_events)))[0]
    assert len(poses) >= 60
    assert compare(poses, Trajectory(room_truth.stamps_ns, T @ room_truth.poses)).rmse < 0.05
