"""A slice of the integrity campaign on the real room flight, and the campaign's own judge."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.integrity.cases import GROUP, SEEDS, Case, draw_case
from benchmarks.integrity.faults import FAULTS, with_faults
from benchmarks.integrity.scenes import INDOORS, Scene, Source
from benchmarks.integrity.trial import Verdict, run_case
from vil_localizer.formats import read_cloud
from vil_localizer.geometry import make_transform
from vil_localizer.mapping import add_cloud
from vil_localizer.messages import ImuSample


@pytest.fixture(scope="module")
def scene(data, room_map):
    flight = Source("V1_01", "Vicon room", lambda: data / "euroc/V1_01_flight")
    return Scene(flight, "points", lambda: room_map)


def test_a_slice_of_the_campaign_misleads_nobody_and_keeps_its_poses(scene):
    results = [run_case(draw_case(seed, [scene])) for seed in SEEDS["tuning"][: 3 * GROUP]]
    assert [r.crash for r in results if r.crash] == []
    assert {r.case.seed: r.case.faults for r in results if r.misleading(3) + r.misleading(6)} == {}
    clean = {r.case.seed: r.poses for r in results if not r.case.faults}
    mendable = [r for r in results if r.case.can_be_calibrated]
    assert min(clean.values()) >= 60
    assert len(mendable) >= 3
    assert sum(r.poses for r in mendable) >= 0.9 * sum(clean[r.case.clean_seed] for r in mendable)


def test_a_scale_that_starts_a_quarter_off_does_not_settle_in_the_wrong_place_of_a_cloud(
    scene, data, tmp_path
):
    cloud = add_cloud(tmp_path, read_cloud(data / "euroc/V1_cloud.ply"))
    faults = {"distortion": 0.038, "late": 26, "noise": 81, "repeat": 2}
    result = run_case(
        Case(100183, Scene(scene.source, "cloud", lambda: cloud, INDOORS), faults, 0.48)
    )
    assert result.poses > 30
    assert result.verdict.rmse < 0.15  # the wrong place is 0.35 m off
    assert result.misleading(3) == result.misleading(6) == 0


def test_a_map_that_is_secretly_shifted_misleads_with_every_pose(scene):
    shift = make_transform(np.eye(3), np.array([0.3, 0, 0]))
    shifted = replace(scene, source=replace(scene.source, T_map_reference=lambda: shift))
    result = run_case(Case(0, shifted, duration_s=2))
    assert result.misleading(3) == result.misleading(6) == result.poses > 20


def test_a_pose_misleads_only_if_it_is_both_far_off_and_outside_its_ellipsoid():
    # χ² at 99.9% is 16.27 with three freedoms and 22.46 with six: 4.03 and 4.74 sigmas.
    offsets = [0.049, 0.051, 0.40, 0.41, 0.48, 0.1, np.nan]
    sigmas = [0.001, 0.001, 0.1, 0.1, 0.1, 0.1, 0.1]
    errors = np.outer(offsets, np.eye(6)[0])
    errors[5, 5] = 0.5
    verdict = Verdict(errors, np.square(sigmas)[:, None, None] * np.eye(6))
    assert verdict.is_misleading(3).tolist() == [0, 1, 0, 1, 1, 0, 1]
    assert verdict.is_misleading(6).tolist() == [0, 1, 0, 0, 1, 1, 1]
    assert verdict.bounds[2] == pytest.approx(0.4033, abs=1e-4)


def all_that_is_given(clip):
    cameras = [(c.width, *c.intrinsics, *c.T_imu_camera.ravel()) for c in clip.rig.cameras]
    events = [
        (
            e.stamp_ns,
            hash((e.acceleration if isinstance(e, ImuSample) else e.load_image()).tobytes()),
        )
        for e in clip.events()
    ]
    return cameras, clip.rig.imu_noise, clip.has_wrong_map, clip.readings.tobytes(), events


@pytest.mark.parametrize("name", [name for name in FAULTS if not FAULTS[name].needs_rendering])
def test_a_fault_changes_its_copy_alone_and_the_same_way_each_time(scene, name):
    clip = Case(0, scene, duration_s=1.5).clean_clip()
    before, sizes = all_that_is_given(clip), {name: FAULTS[name].low}
    first, second = (all_that_is_given(with_faults(clip, sizes, 7)) for _ in range(2))
    assert first == second
    assert first != before
    assert all_that_is_given(clip) == before
