"""A COLMAP model of the real survey, in a frame with another scale and no up."""

import json

import numpy as np
import pycolmap
import pytest

from vil_localizer.formats import open_recording
from vil_localizer.geometry.rotations import exp_twist, quaternion_of
from vil_localizer.geometry.transforms import invert
from vil_localizer.maps import Map

T_MODEL_MAP, UNITS_A_METRE = exp_twist(np.array([1.0, -0.5, 0.3, 4, 5, 6])), 2.5


@pytest.fixture
def model(data, tmp_path):
    survey = open_recording(data / "euroc/V1_01_survey")
    camera = survey.calibration().cameras[0]
    stamps = np.array([frame.stamp_ns for frame in survey.frames()])
    poses = T_MODEL_MAP @ survey.reference_poses().at(stamps) @ camera.T_imu_camera
    poses[:, :3, 3] *= UNITS_A_METRE
    parameters = [*camera.K.diagonal()[:2], *camera.K[:2, 2] + 0.5, *camera.distortion]
    (tmp_path / "cameras.txt").write_text(f"1 OPENCV 752 480 {' '.join(map(str, parameters))}\n")
    (tmp_path / "points3D.txt").touch()
    rows = [
        [k + 1, *np.roll(quaternion_of(T), 1), *T[:3, 3], 1, f"{s}.jpg"]
        for k, (s, T) in enumerate(zip(stamps, invert(poses), strict=True))
    ]
    (tmp_path / "images.txt").write_text("".join(" ".join(map(str, row)) + "\n\n" for row in rows))
    return tmp_path


def test_a_binary_model_with_poses_localizes_the_flight(vil, data, model):
    survey = data / "euroc/V1_01_survey"
    (model / "binary").mkdir()
    pycolmap.Reconstruction(str(model)).write_binary(str(model / "binary"))
    vil(
        "map",
        "import-colmap",
        model / "binary",
        "--images",
        survey / "mav0/cam0/data",
        "-o",
        model / "map",
        "--poses",
        survey,
        "--calib",
        survey,
    )
    vil("localize", data / "euroc/V1_01_flight", "--map", model / "map", "-o", model / "run")
    error = json.loads((model / "run/summary.json").read_text())["map_error"]
    assert error["poses"] >= 60
    assert error["rmse"] < 0.04


def test_a_text_model_takes_a_scale_and_warns_of_a_missing_up(vil, data, model, caplog):
    images = data / "euroc/V1_01_survey/mav0/cam0/data"
    vil(
        "map",
        "import-colmap",
        model,
        "--images",
        images,
        "-o",
        model / "map",
        "--scale",
        1 / UNITS_A_METRE,
    )
    keyframes = Map(model / "map").tile("keyframes", "all")
    truth = open_recording(data / "euroc/V1_01_survey").reference_poses().at(keyframes["stamps_ns"])
    path_lengths = [
        np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()
        for poses in (keyframes["poses"], truth)
    ]
    assert path_lengths[0] == pytest.approx(path_lengths[1], rel=0.05)
    assert "up is guessed" in caplog.text
    assert "one unit" not in caplog.text
    assert "not a COLMAP model" in vil(
        "map", "import-colmap", images, "--images", images, "-o", model / "no", code=2
    )
