from dataclasses import replace

import numpy as np
import pytest

from support import shifted
from vil_localizer.errors import InputError, MapError
from vil_localizer.formats import open_recording
from vil_localizer.geometry.transforms import invert
from vil_localizer.mapping import build_point_map
from vil_localizer.mapping.visual.association import join_tracks
from vil_localizer.simulation import simulate
from vil_localizer.simulation.scene import room


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("survey")
    simulate(path, duration_s=5, rate_hz=4, stereo=True)
    return open_recording(path)


def test_a_track_never_holds_two_keypoints_of_one_view():
    matches = np.array([[0, 2, 0], [2, 3, 0], [3, 1, 0], [1, 4, 0]])
    labels = join_tracks(matches, np.array([0, 0, 1, 2, 3]))
    assert labels[0] == labels[2] == labels[3] != labels[1] == labels[4]


def test_landmarks_lie_on_the_walls_within_their_stated_uncertainty(survey, tmp_path):
    offset, poses = np.array([691_050.0, 5_334_075.0, 0]), survey.reference_poses()
    built = build_point_map(
        [survey], tmp_path, replace(poses, poses=shifted(*offset) @ poses.poses)
    )
    tiles = [built.tile("points", name) for name in built.tile_names("points")]
    positions, covariances = (
        np.concatenate([t[key] for t in tiles]) for key in ("positions", "covariances")
    )
    frames = np.array([[panel.corner, panel.across, panel.up] for panel in room(0)])
    low, high = frames[:, 0], frames.sum(axis=1)
    gaps = np.clip(positions[:, None] - offset, low, high) - (positions[:, None] - offset)
    gaps = gaps[np.arange(len(gaps)), np.linalg.norm(gaps, axis=2).argmin(axis=1)]
    axes = np.abs(gaps).argmax(axis=1)
    sigmas = np.abs(gaps).max(axis=1) / np.sqrt(covariances[np.arange(len(gaps)), axes, axes])
    assert len(positions) > 2000
    assert np.median(np.linalg.norm(gaps, axis=1)) < 0.02
    assert 0.4 < np.median(sigmas) < 1.2  # 0.67 for an exact Gaussian
    assert all(np.bincount(t["sighting_landmarks"]).min() >= 2 for t in tiles)


def test_a_slams_rough_poses_are_refined_and_keep_their_frame(survey, tmp_path):
    truth, rng = survey.reference_poses(), np.random.default_rng(0)
    jumps = np.array([shifted(*rng.normal(0, 0.03, 2), 0) for _ in range(len(truth) // 50 + 1)])
    given = replace(truth, poses=jumps[np.arange(len(truth)) // 50] @ truth.poses)
    keyframes = build_point_map([survey], tmp_path, given).tile("keyframes", "all")
    before, after = (
        (poses - truth.at(keyframes["stamps_ns"]))[:, :3, 3]
        for poses in (given.at(keyframes["stamps_ns"]), keyframes["poses"])
    )
    assert np.linalg.norm(after.std(axis=0)) < 0.3 * np.linalg.norm(before.std(axis=0))
    assert np.linalg.norm((after - before).mean(axis=0)) < 0.005


def test_poses_of_the_wrong_kind_or_time_are_refused(survey, tmp_path):
    poses = survey.reference_poses()
    with pytest.raises(InputError, match="no image has a pose"):
        build_point_map([survey], tmp_path, replace(poses, stamps_ns=poses.stamps_ns + 10**12))
    with pytest.raises(MapError, match="poses"):
        build_point_map([survey], tmp_path, replace(poses, poses=invert(poses.poses)))
    assert not list(tmp_path.iterdir())
