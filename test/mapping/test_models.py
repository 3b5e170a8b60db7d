"""XFeat from the user's file to a localized flight."""

import shutil
import sys

import numpy as np
import pytest

from support import map_poses
from vil_localizer.errors import MapError
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording
from vil_localizer.mapping import build_point_map
from vil_localizer.maps import Map
from vil_localizer.pipeline import Pipeline


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    return tmp_path / "data/vil_localizer/models"


def test_without_a_whole_model_the_error_says_how_to_get_it(
    vil, corner_survey, xfeat_file, models, tmp_path
):
    def build():
        return vil(
            "map", "build", corner_survey, "-o", tmp_path / "map", "--features", "xfeat", code=2
        )

    assert "missing; download weights/xfeat.pt from its authors" in " ".join(build().split())
    assert str(models) in vil("model", "add", xfeat_file)
    added = (models / "xfeat.npy").read_bytes()
    other = tmp_path / "other.pt"
    other.write_bytes(xfeat_file.read_bytes()[:100_000])
    assert "download it again" in vil("model", "add", other, code=2)
    assert [file.read_bytes() for file in models.iterdir()] == [added]
    (models / "xfeat.npy").write_bytes(added[:1000])
    assert "is damaged" in build()
    assert not (tmp_path / "map/map.json").exists()


def test_a_robot_needs_only_the_map(xfeat_map, room_rig, room_events, room_truth):
    poses, _ = map_poses(Pipeline(room_rig, xfeat_map).run(room_events))
    assert len(poses) >= 70
    assert compare(poses, room_truth).rmse < 0.05


def test_without_the_runtime_the_error_names_the_extra(
    vil, xfeat_map, room_flight, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    error = vil("localize", room_flight, "--map", xfeat_map.path, "-o", tmp_path / "run", code=2)
    assert "'.[learned]'" in error


def test_a_recording_with_no_poses_is_merged_with_the_maps_own_features(
    vil, data, xfeat_file, models, room_flight, room_truth, tmp_path
):
    path = tmp_path / "map"
    vil("model", "add", xfeat_file)
    vil("map", "build", data / "euroc/V1_01_flight", "-o", path, "--features", "xfeat")
    shutil.rmtree(models)
    first = Map(path)
    network, count, points = first.network.copy(), first.count("keyframes"), first.count("points")
    extend = "map", "build", room_flight, "--extend", "-o", path
    assert "has xfeat features" in vil(*extend, "--features", "sift", code=2)
    vil(*extend)
    merged = Map(path)
    np.testing.assert_array_equal(merged.network, network)
    assert merged.count("points") > points + 100
    stamps, poses = (merged.tile("keyframes", "all")[key][count:] for key in ("stamps_ns", "poses"))
    assert np.abs(poses - room_truth.at(stamps)).max() < 0.1


def test_a_merge_into_a_map_of_seven_keyframes_is_right_or_refused(
    xfeat_map, room_flight, room_truth, tmp_path
):
    """The map shares only a narrow, flat patch with the flight."""
    path, count = shutil.copytree(xfeat_map.path, tmp_path / "map"), xfeat_map.count("keyframes")
    try:
        merged = build_point_map([open_recording(room_flight)], path, extend=True)
    except MapError as error:
        assert "no recording overlaps the map enough" in str(error)  # noqa: PT017
        assert (path / "map.json").read_text() == (xfeat_map.path / "map.json").read_text()
        return
    stamps, poses = (merged.tile("keyframes", "all")[key][count:] for key in ("stamps_ns", "poses"))
    assert np.abs(poses - room_truth.at(stamps)).max() < 0.1
