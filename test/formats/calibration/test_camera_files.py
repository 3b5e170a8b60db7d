"""OpenCV's and ROS's camera files, folders of them, CameraInfo, and the presets."""

import shutil
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from sensor_msgs.msg import CameraInfo, RegionOfInterest

from support import assert_same_rig, shifted
from vil_localizer.errors import InputError
from vil_localizer.formats import read_calibration, read_config
from vil_localizer.formats.calibration.frame_tree import FrameTree
from vil_localizer.formats.calibration.lens import lens_from_camera_info
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.geometry.transforms import invert, make_transform
from vil_localizer.nodes.plumbing.tf import transform_message

K = np.array([[400.0, 0, 320], [0, 401, 240], [0, 0, 1]])
D = np.array([-0.2, 0.05, 0.001, 0.002, 0.0])


def write_with_opencv(path, **values):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in values.items():
        storage.write(key, value)
    storage.release()


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text,
        lambda text: "%YAML:1.0\n" + text.split("\n", 1)[1],
        lambda text: text.split("\n", 1)[1].replace("!!opencv-matrix", ""),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    ],
)
def test_an_opencv_file_with_or_without_its_marks(tmp_path, room_rig, resave):
    camera, path = room_rig.cameras[0], tmp_path / "camera.yml"
    lens = {"camera_matrix": camera.K, "distortion_coefficients": camera.distortion[None]}
    write_with_opencv(
        path, image_width=752, image_height=480, T_imu_cam=camera.T_imu_camera, **lens
    )
    path.write_bytes(resave(path.read_text()).encode())
    assert_same_rig(read_calibration(path), room_rig)


def test_a_ros_pair_has_the_baseline_that_opencv_rectified(tmp_path):
    T_right_left = make_transform(exp_rotation(np.array([0.02, -0.03, 0.01])), [-0.3, 0.01, 0.02])
    motion = T_right_left[:3, :3].copy(), T_right_left[:3, 3:].copy()
    R1, R2, P1, P2, *_ = cv2.stereoRectify(K, D, K, D, (640, 480), *motion)
    for name, R, P in (("left", R1, P1), ("right", R2, P2)):
        arrays = {
            "camera_matrix": K,
            "distortion_coefficients": D,
            "rectification_matrix": R,
            "projection_matrix": P,
        }
        content = {key: {"data": value.ravel().tolist()} for key, value in arrays.items()}
        sizes = {"image_width": 640, "image_height": 480, "distortion_model": "plumb_bob"}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content | sizes))
    with pytest.raises(InputError, match=r"'T_cam_imu' is missing.*extrinsic_camera_imu\.txt"):
        read_calibration(tmp_path)
    np.savetxt(tmp_path / "extrinsic_camera_imu.txt", shifted(1, 2, 3, yaw=1))
    with pytest.raises(InputError, match="is a right camera"):
        read_calibration(tmp_path / "right.yaml")
    left, right = (camera.T_imu_camera for camera in read_calibration(tmp_path).cameras)
    np.testing.assert_allclose(left, shifted(1, 2, 3, yaw=1), atol=1e-9)
    np.testing.assert_allclose(invert(right) @ left, T_right_left, atol=1e-9)


def test_the_presets_equal_the_published_files(data, caplog):
    assert_same_rig(read_calibration("euroc"), read_calibration(data / "euroc/V1_01_survey"))
    assert not caplog.text
    assert_same_rig(read_calibration("yq5"), read_calibration(data / "yq_calibration"))
    assert "off a rotation; repaired" in caplog.text
    assert all(read_config(name).image_topic for name in ("euroc", "yq5", "yq21", "d435i"))
    with pytest.raises(InputError, match="presets are d435i, euroc, nav2, yq21, yq5"):
        read_config("d435")


def test_a_users_folder_comes_before_a_preset_only_if_it_holds_a_calibration(
    data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "euroc/MH_01").mkdir(parents=True)
    assert read_calibration("euroc").cameras[0].width == 752
    shutil.copyfile(
        data / "kitti_0013/camchain-imucam.yaml", tmp_path / "euroc/camchain-imucam.yaml"
    )
    assert read_calibration("euroc").cameras[0].width == 1242


def test_camera_info_follows_binning_and_refuses_what_it_cannot_model():
    def info(**changes):
        fields = {
            "width": 640,
            "height": 480,
            "k": K.ravel(),
            "d": D.tolist(),
            "distortion_model": "plumb_bob",
        }
        return lens_from_camera_info(CameraInfo(**fields | changes), "/info").camera

    roi = RegionOfInterest(x_offset=40, y_offset=20, width=400, height=400)
    window = info(binning_x=2, binning_y=2, roi=roi)
    assert (window.width, window.height) == (200, 200)
    np.testing.assert_allclose(window.K, [[200, 0, 140], [0, 200.5, 110], [0, 0, 1]])
    assert (
        info(distortion_model="rational_polynomial", d=[*D.tolist(), 0.0, 0.0, 0.0]).distortion[0]
        == D[0]
    )
    for changes, cause in (
        ({"k": np.zeros(9)}, "all zero"),
        ({"k": K.T.ravel()}, "row by row"),
        ({"d": [0.1] * 5, "distortion_model": "equidistant"}, "has 4 terms"),
    ):
        with pytest.raises(InputError, match=f"/info: .*{cause}"):
            info(**changes)


def test_a_file_that_aliases_billions_of_numbers_is_refused_at_once(tmp_path):
    rows = ["a0: &a0 [1, 1]", *(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]" for k in range(25))]
    (tmp_path / "camera.yaml").write_text("\n".join([*rows, "camera_matrix: *a25"]))
    with pytest.raises(InputError, match="'camera_matrix' needs 9"):
        read_calibration(tmp_path / "camera.yaml")


VALUES = st.recursive(
    st.none() | st.floats() | st.integers() | st.text("ab1", max_size=3),
    lambda inner: st.lists(inner, max_size=9) | st.dictionaries(st.just("data"), inner),
    max_leaves=12,
)
GOOD = {
    "image_width": 640,
    "image_height": 480,
    "camera_matrix": K.tolist(),
    "distortion_model": "plumb_bob",
    "distortion_coefficients": D.tolist(),
    "rectification_matrix": np.eye(3).tolist(),
    "projection_matrix": (K @ np.eye(3, 4)).tolist(),
    "T_cam_imu": np.eye(4).tolist(),
    "timeshift_cam_imu": 0.0,
}


@given(st.dictionaries(st.sampled_from(list(GOOD)), VALUES, max_size=2))
def test_any_values_give_a_usable_camera_or_name_the_file(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text(yaml.safe_dump(GOOD | changes))
    try:
        outcome = np.isfinite(read_calibration(path).cameras[0].view_bounds).all()
    except InputError as error:
        outcome = str(error).startswith(str(path)) and "\n" not in str(error)
    assert outcome


def test_the_frame_tree_chains_and_interpolates():
    tree = FrameTree()
    tree.add(transform_message(shifted(1, yaw=0.5), 0, "base", "imu"), True)
    tree.add(transform_message(shifted(0, 2), 0, "/base", "lens"), True)
    for stamp, x in ((10, 0.0), (20, 4.0)):
        tree.add(transform_message(shifted(x), stamp, "odom", "base"), False)
    spoilt = transform_message(shifted(np.nan), 30, "odom", "base")
    tree.add(SimpleNamespace(transform=spoilt.transform), False)
    np.testing.assert_allclose(
        tree.look_up("imu", "lens", 99), invert(shifted(1, yaw=0.5)) @ shifted(0, 2), atol=1e-12
    )
    np.testing.assert_allclose(tree.look_up("odom", "lens", 15), shifted(2, 2), atol=1e-12)
    assert [tree.look_up("odom", *asked) for asked in (("imu", 9), ("imu", 21), ("moon",))] == [
        None
    ] * 3
