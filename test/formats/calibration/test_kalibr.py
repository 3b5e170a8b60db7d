import numpy as np
import pytest
import yaml

from vil_localizer.errors import InputError
from vil_localizer.formats import read_calibration

CAMERA = {
    "camera_model": "pinhole",
    "intrinsics": [400.0, 401.0, 320.0, 240.0],
    "resolution": [640, 480],
    "distortion_model": "equidistant",
    "distortion_coeffs": [0.01, 0.02, 0.0, 0.0],
    "T_cam_imu": [[0, -1, 0, 0.1], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]],
    "timeshift_cam_imu": 0.004,
}
IMU = """gyroscope_noise_density: 1e-3
gyroscope_random_walk: 1e-5
accelerometer_noise_density: 0.02
accelerometer_random_walk: 4e-4
"""


def write(tmp_path, **content):
    (tmp_path / "camchain-imucam.yaml").write_text(yaml.safe_dump(content))
    return tmp_path / "camchain-imucam.yaml"


def test_kalibr_with_a_chained_second_camera_and_its_imu_file(tmp_path):
    second = {k: v for k, v in CAMERA.items() if k != "T_cam_imu"}
    second["T_cn_cnm1"] = [[1, 0, 0, -0.2], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    (tmp_path / "imu.yaml").write_text(IMU)
    rig = read_calibration(write(tmp_path, cam0=CAMERA, cam1=second))
    np.testing.assert_allclose(
        [c.T_imu_camera[:3, 3] for c in rig.cameras], [[0, 0.1, 0], [0, -0.1, 0]], atol=1e-12
    )
    assert (rig.cameras[0].model, rig.cameras[0].K[1, 1], rig.time_offset_s) == (
        "equidistant",
        401,
        0.004,
    )
    assert rig.imu_noise.gyroscope_noise_density == 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"camera_model": "ocam"}, "'ocam' is none of pinhole, omni, ds, eucm"),
        ({"camera_model": "omni"}, "'intrinsics' needs 5"),
        ({"camera_model": "omni", "intrinsics": [1, 400, 400, 320, 240]}, "no equidistant"),
        ({"distortion_model": "ftheta"}, "distortion_model 'ftheta'"),
        ({"distortion_model": "fov", "distortion_coeffs": [52]}, "w is 52"),
        ({"intrinsics": [1, 2, 3]}, "'intrinsics' needs 4"),
        ({"intrinsics": [400, 400, 900, 240]}, "640x480 image"),
        ({"resolution": [10**6, 480]}, "32 to 8192"),
        ({"T_cam_imu": np.transpose(CAMERA["T_cam_imu"]).tolist()}, "not a rigid transform"),
        ({"T_cam_imu": "identity"}, "not a list of numbers"),
    ],
)
def test_a_bad_value_is_named_with_its_file(tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"camchain-imucam.yaml, cam0: .*{cause}"):
        read_calibration(write(tmp_path, cam0=CAMERA | change))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cam0: [1, 2", "not valid YAML"),
        ("a: " + "[" * 500, "nested"),
        ("", "no 'cam0'"),
        ("- 1", "key: value"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"c.yaml.*{cause}"):
        read_calibration(tmp_path / "c.yaml")


def test_real_rigs_have_their_published_baselines(data):
    for path, baseline in (
        ("euroc/MH_01_survey", 0.110),
        ("kitti_0013/camchain-imucam.yaml", 0.537),
    ):
        left, right = (camera.T_imu_camera for camera in read_calibration(data / path).cameras)
        np.testing.assert_allclose(
            (np.linalg.inv(left) @ right)[:3, 3], [baseline, 0, 0], atol=2e-3
        )
