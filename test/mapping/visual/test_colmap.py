"""A COLMAP model of the real survey, in a frame with another scale and no up."""

import json

import numpy as np
import pycolmap
import pytest

from support import shifted
from vil_localizer.formats import ModelImage, open_recording, read_colmap
from vil_localizer.geometry.rotations import exp_twist, quaternion_of
from vil_localizer.geometry.transforms import invert
from vil_localizer.mapping.visual.colmap.model_rig import ModelRig
from vil_localizer.maps import Map
from vil_localizer.simulation.record import default_rig

T_MODEL_MAP, UNITS_A_METRE = exp_twist(np.array([1.0, -0.5, 0.3, 4, 5, 6])), 2.5


def write_model(folder, lenses, images):
    """`images` are a name, the number of its lens, and T_model_camera."""
    (folder / "cameras.txt").write_text("".join(f"{k + 1} {e}\n" for k, e in enumerate(lenses)))
    (folder / "points3D.txt").touch()
    rows = [
        [k + 1, *np.roll(quaternion_of(invert(T)), 1), *invert(T)[:3, 3], lens + 1, name]
        for k, (name, lens, T) in enumerate(images)
    ]
    (folder / "images.txt").write_text("".join(" ".join(map(str, row)) + "\n\n" for row in rows))
    return folder


def model_of_survey(data, folder, eyes, step=1):
    survey = open_recording(data / "euroc/V1_01_survey")
    stamps, lenses, images = np.array([frame.stamp_ns for frame in survey.frames()])[::step], [], []
    for k, camera in enumerate(survey.calibration().cameras[:eyes]):
        poses = T_MODEL_MAP @ survey.reference_poses().at(stamps) @ camera.T_imu_camera
        poses[:, :3, 3] *= UNITS_A_METRE
        parameters = [*camera.K.diagonal()[:2], *camera.K[:2, 2] + 0.5, *camera.distortion]
        lenses.append(f"FULL_OPENCV 752 480 {' '.join(map(str, parameters))} 0 0 0 0")
        images += [(f"cam{k}/data/{s}.jpg", k, T) for s, T in zip(stamps, poses, strict=True)]
    return write_model(folder, lenses, images)


@pytest.fixture
def model(data, tmp_path):
    return model_of_survey(data, tmp_path, 1)


def test_a_binary_model_of_a_stereo_rig_localizes_the_flight(vil, data, tmp_path):
    survey, model = data / "euroc/V1_01_survey", model_of_survey(data, tmp_path, 2, step=2)
    assert "42 as cam0/data/*, 42 as cam1/data/*" in vil("inspect", model)
    (model / "binary").mkdir()
    pycolmap.Reconstruction(str(model)).write_binary(str(model / "binary"))
    vil(
        "map",
        "import-colmap",
        model / "binary",
        "--images",
        survey / "mav0",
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
    assert error["rmse"] < 0.03  # taking both cameras for the left one puts it 0.055 m off


def test_a_text_model_takes_a_scale_and_warns_of_a_missing_up(vil, data, model, caplog):
    images = data / "euroc/V1_01_survey/mav0"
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


@pytest.mark.parametrize(
    ("left", "right"),
    [("left/{}.png", "right/{}.png"), ("b/{}.png", "a/{}.png"), ("{}_l.png", "{}_r.png")],
)
@pytest.mark.parametrize("lag_ns", [0, 20_000, 50_000_000])
def test_the_left_camera_stands_for_a_rig_whatever_it_is_called(left, right, lag_ns):
    rig = default_rig(True, baseline=0.5)

    def images(name, index, lag_ns=0, day=0):
        camera, stamps = rig.cameras[index], 10**8 * np.arange(9) + lag_ns
        poses = [shifted(s / 1e9, yaw=s / 1e10) @ camera.T_imu_camera for s in stamps]
        poses = np.array(poses) * [[1, 1, 1, 3]] / [[1], [1], [1], [3]]
        names = [name.format(10**18 + day * 10**14 + stamp) for stamp in stamps]
        return [ModelImage(n, camera, T) for n, T in zip(names, poses, strict=True)]

    lefts = images(left, 0) + images(f"day2/{left}", 0, day=1)
    for known in (rig, None):
        assert ModelRig(images(right, 1, lag_ns) + lefts, known).leading == lefts
    assert ModelRig(images(right, 1, lag_ns) + lefts, rig).scale == pytest.approx(1 / 3, rel=1e-3)
    assert ModelRig(images("cam1/{}.png", 1), rig).T_imu_camera is rig.cameras[1].T_imu_camera


@pytest.mark.parametrize(
    "name", sorted(set(pycolmap.CameraModelId.__members__) - {"INVALID", "EQUIRECTANGULAR"})
)
def test_each_lens_projects_as_in_colmap(tmp_path, name):
    truth, rng = (
        pycolmap.Camera.create_from_model_name(1, name, 400, 640, 480),
        np.random.default_rng(0),
    )
    values = truth.params + 0.02 * rng.random(len(truth.params))
    values[list(truth.extra_params_idxs())] += {"FOV": 0.9, "EUCM": 0.3}.get(name, 0)
    truth.params, rays = values, rng.uniform([-1, -1, 1], [1, 1, 2], (50, 3))
    lens = f"{name} 640 480 {' '.join(map(str, values))}"
    write_model(tmp_path, [lens], [(f"{k}.png", 0, shifted(k)) for k in range(3)])
    pixels = read_colmap(tmp_path)[0].camera.project(rays)
    np.testing.assert_allclose(pixels + 0.5, truth.img_from_cam(rays), atol=1e-6)
