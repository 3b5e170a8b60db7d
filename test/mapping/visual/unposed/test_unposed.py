import json
import shutil

import numpy as np
import open3d
import pytest

from benchmarks.lines import room_scan
from support import shifted
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_trajectory
from vil_localizer.formats.trajectories import tum_line
from vil_localizer.geometry.trajectory import merged
from vil_localizer.geometry.transforms import invert
from vil_localizer.mapping import add_cloud, build_point_map
from vil_localizer.mapping.visual.unposed.loop_checks import LoopChecker
from vil_localizer.mapping.visual.unposed.loops import Loop
from vil_localizer.maps import Map
from vil_localizer.simulation import simulate


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    """Two that overlap, and one in another room."""
    folder = tmp_path_factory.mktemp("flights")
    for name, scene_seed, seed, duration_s in (
        ("first", 0, 1, 22),
        ("second", 0, 2, 6),
        ("elsewhere", 1, 3, 4),
    ):
        simulate(folder / name, scene_seed=scene_seed, seed=seed, duration_s=duration_s, rate_hz=10)
    return folder


@pytest.fixture(scope="module")
def first_map(flights):
    return build_point_map(
        [open_recording(flights / "first")], flights / "map", use_poses=False
    ).path


@pytest.fixture
def copy(first_map, tmp_path):
    return shutil.copytree(first_map, tmp_path / "map")


def test_the_map_is_metric_and_level(flights, first_map):
    result = compare(
        read_trajectory(first_map / "trajectory.tum"), read_trajectory(flights / "first"), "sim3"
    )
    assert len(result.rows) > 190
    assert result.rmse < 0.01
    assert abs(result.scale - 1) < 0.01
    assert np.degrees(np.arccos(result.T_reference_estimate[2, 2])) < 0.5


def test_two_real_recordings_merge_into_one_map(vil, data, tmp_path):
    paths = [data / "euroc" / name for name in ("MH_01_survey", "MH_05_flight")]
    vil("map", "build", *paths, "--no-poses", "-o", tmp_path)
    result = compare(
        read_trajectory(tmp_path / "trajectory.tum"),
        merged([read_trajectory(p) for p in paths]),
        "se3",
    )
    assert len(result.rows) > 700
    assert result.rmse < 0.2


def test_extending_keeps_the_frame_and_refuses_what_does_not_overlap(vil, flights, copy):
    vil("map", "register", copy, "--poses", flights / "first")
    before, old = (copy / "map.json").read_text(), Map(copy).sample("points", 10**6)
    assert "no recording overlaps" in vil(
        "map", "build", flights / "elsewhere", "--no-poses", "--extend", "-o", copy, code=2
    )
    assert (copy / "map.json").read_text() == before

    count = Map(copy).count("keyframes")
    build_point_map(
        [open_recording(flights / name) for name in ("second", "elsewhere")],
        copy,
        use_poses=False,
        extend=True,
    )
    keyframes, truth = Map(copy).tile("keyframes", "all"), read_trajectory(flights / "second")
    np.testing.assert_array_equal(Map(copy).sample("points", 10**6)[: len(old)], old)
    assert len(keyframes["poses"]) > count + 10
    assert (
        np.abs(keyframes["poses"][count:] - truth.at(keyframes["stamps_ns"][count:])).max() < 0.05
    )


def test_registers_to_a_cloud_from_a_rough_pose(vil, flights, copy):
    add_cloud(copy, room_scan(400_000))
    truth = read_trajectory(flights / "first")
    stamps = read_trajectory(copy / "trajectory.tum").stamps_ns[:1]

    def rough(error):
        return tum_line(0, error @ truth.at(stamps)[0]).split(maxsplit=1)[1]

    assert "do not fit" in vil(
        "map", "register", copy, "--to-cloud", rough(shifted(2, 2, 0, 1.0)), code=2
    )
    vil("map", "register", copy, "--to-cloud", rough(shifted(0.2, -0.2, 0.1, 0.04)))
    assert compare(read_trajectory(copy / "trajectory.tum"), truth).rmse < 0.04


def test_an_interrupted_build_keeps_the_old_map_and_resumes(flights, copy):
    before, stages = (copy / "map.json").read_text(), []

    def progress(items, description, total=None):
        stages.append(description)
        if stages.count("Adjusting") == 1 and description == "Adjusting":
            raise KeyboardInterrupt
        return items

    with pytest.raises(KeyboardInterrupt):
        build_point_map(
            [open_recording(flights / "second")], copy, progress=progress, use_poses=False
        )
    assert (copy / "map.json").read_text() == before
    build_point_map([open_recording(flights / "second")], copy, progress=progress, use_poses=False)
    assert stages.count("Running odometry") == 1
    assert [path.name for path in copy.parent.iterdir()] == ["map"]


def test_info_draws_the_map_and_export_opens_elsewhere(vil, first_map, tmp_path):
    summary = json.loads(vil("map", "info", first_map, "--json", "--picture", tmp_path / "map.png"))
    assert summary["weak_places"] == []
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    vil("map", "export", first_map, "-o", tmp_path / "map.ply")
    read_back = open3d.io.read_line_set(str(tmp_path / "map.ply"))
    assert len(read_back.lines) == summary["layers"]["described_lines"]["count"]
    np.testing.assert_array_equal(
        np.asarray(read_back.points)[:100], Map(first_map).sample("points", 10**6)[:100]
    )


def test_loops_that_the_odometry_or_each_other_contradict_are_dropped():
    there_and_back = np.array([shifted(20 - abs(20 - k)) for k in range(41)])

    def loops(queries, slide, parts=(0, 0)):
        """Each says that keyframe k is `slide` metres from where it really is."""
        return [
            Loop(
                (parts[0], k),
                (parts[1], 40 - k),
                invert(there_and_back[40 - k]) @ shifted(slide) @ there_and_back[k],
                np.diag(np.repeat([0.01, 0.001], 3) ** 2 / 3),
            )
            for k in queries
        ]

    checker, true = LoopChecker([there_and_back] * 2, None), loops(range(30, 35), 0.2)
    assert checker.true_loops(true + loops(range(33, 41), 8.0)) == true
    assert checker.true_loops(loops([30, 31], 0.2)) == []
    assert (
        len(checker.true_loops(loops(range(30, 36), 0.0, (1, 0)) + loops([36], 8.0, (1, 0)))) == 6
    )
    assert (
        checker.true_loops(loops(range(25, 31), 0.0, (1, 0)) + loops(range(31, 37), 8.0, (1, 0)))
        == []
    )


@pytest.mark.parametrize(("apart", "holds"), [(0, False), (10, True)])
def test_loops_to_one_patch_of_a_map_fix_the_heading_no_better_than_one_of_them(apart, holds):
    path = np.array([shifted(0.5 * k) for k in range(100)])
    covariance = np.diag(np.repeat([0.03, np.radians(0.5)], 3) ** 2)
    loops = [Loop((0, apart * k), (1, apart * k), np.eye(4), covariance) for k in range(10)]
    assert LoopChecker([path, path], 1).true_loops(loops) == (loops if holds else [])
    assert LoopChecker([path, path], None).true_loops(loops) == loops
