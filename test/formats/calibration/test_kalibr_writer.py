from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from support import assert_same_rig
from vil_localizer.errors import InputError
from vil_localizer.formats import read_calibration
from vil_localizer.formats.calibration import (
    RigAssembly,
    read_calibration_parts,
    write_kalibr,
)
from vil_localizer.geometry import GROUP_SIZES, ImuNoise, invert
from vil_localizer.simulation.record import default_rig

RIG = replace(
    default_rig(True),
    imu_noise=ImuNoise(1e-4, 1e-5, 3e-3, 4e-4),
    time_offset_s=-0.05,
    image_topics=("/left", "/right"),
    readout_s=0.027,
    accelerometer_scale=(1.02, 0.99, 1.0),
    sigmas={group: tuple(0.012 * (k + 1) for k in range(n)) for group, n in GROUP_SIZES.items()},
)


def written(path, rig=RIG):
    write_kalibr(path, rig, ["± 1°\nsecond line"])
    return yaml.safe_load(path.read_text("ascii"))


def assert_same_extras(rig):
    assert (rig.imu_noise, rig.time_offset_s) == (RIG.imu_noise, RIG.time_offset_s)
    assert rig.readout_s == pytest.approx(RIG.readout_s)
    assert rig.accelerometer_scale == pytest.approx(RIG.accelerometer_scale)


def test_the_file_has_kalibrs_form_and_reads_back(tmp_path):
    content = written(path := tmp_path / "rig.yaml")
    assert list(content) == ["cam0", "cam1"]  # Kalibr counts these keys as cameras
    left, right = (np.array(camera["T_cam_imu"]) for camera in content.values())
    np.testing.assert_allclose(content["cam1"]["T_cn_cnm1"] @ left, right, atol=1e-12)
    assert content["cam0"]["line_delay"] == pytest.approx(0.027 / 480)
    assert_same_rig(rig := read_calibration(path), RIG)
    assert_same_extras(rig)
    assert rig.image_topics == RIG.image_topics
    assert rig.sigmas == {group: pytest.approx(each) for group, each in RIG.sigmas.items()}
    assert content["cam0"]["sigmas"]["line_delay"] == pytest.approx(0.012 / 480)


def test_five_terms_read_back_and_four_stand_in_for_others(tmp_path):
    camera = replace(RIG.cameras[0], distortion=np.array([0.1, -0.2, 1e-3, 0, 0.1]))
    four = written(tmp_path / "rig.yaml", replace(RIG, cameras=(camera,)))["cam0"][
        "distortion_coeffs"
    ]
    read = read_calibration(tmp_path / "rig.yaml").cameras[0]
    np.testing.assert_array_equal(read.distortion, camera.distortion)
    points = np.column_stack([np.mgrid[-0.7:0.7:9j, -0.45:0.45:9j].reshape(2, -1).T, np.ones(81)])
    fitted, whole = (
        cv2.projectPoints(points, np.zeros(3), np.zeros(3), camera.K, np.array(terms))[0]
        for terms in (four, camera.distortion)
    )
    assert len(four) == 4
    assert np.abs(fitted - whole).max() < 2  # dropping k3 would miss by 10 px


@pytest.mark.parametrize("reaches_imu", [True, False])
def test_a_mount_from_tf_or_from_nowhere_keeps_the_rest(tmp_path, reaches_imu):
    content = written(path := tmp_path / "rig.yaml")
    del content["cam0"]["T_cam_imu"], content["cam1"]["T_cam_imu"], content["cam1"]["T_cn_cnm1"]
    path.write_text(yaml.safe_dump(content))
    assembly = RigAssembly(read_calibration_parts(path, True), RIG.image_topics, "/imu")
    assembly.imu_frame, assembly.camera_frames = "imu", {0: "left", 1: "right"}
    poses = {"left": RIG.cameras[0].T_imu_camera, "right": RIG.cameras[1].T_imu_camera}
    poses |= {"imu": np.eye(4)} if reaches_imu else {}
    rig = assembly.rig(lambda a, b: invert(poses[a]) @ poses[b] if a in poses else None)
    assert_same_extras(rig)
    assert_same_rig(rig, RIG if reaches_imu else RIG.remounted(np.eye(4)))
    assert rig.lacks_mount != reaches_imu


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("line_delay", 34, "seconds for one row"), ("sigmas", {"line_delay": 0}, "must be positive")],
)
def test_a_value_in_other_units_is_refused(tmp_path, key, value, cause):
    content = written(path := tmp_path / "rig.yaml")
    content["cam0"][key] = value
    path.write_text(yaml.safe_dump(content))
    with pytest.raises(InputError, match=cause):
        read_calibration(path)


def test_a_misspelt_sigma_is_named(tmp_path, caplog):
    content = written(path := tmp_path / "rig.yaml")
    content["cam0"]["sigmas"] = {"T_cam_imu_rot": 0.01}
    path.write_text(yaml.safe_dump(content))
    read_calibration(path)
    assert "did you mean 'T_cam_imu_rotation'" in caplog.text
