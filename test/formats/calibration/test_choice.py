"""Which camera a topic gets, which values, and which IMU file."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import rig_shapes
import yaml
from sensor_msgs.msg import CameraInfo

from benchmarks.bags import BagWriter
from support import assert_same_rig, shifted
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording, read_calibration
from vil_localizer.formats.calibration import RigAssembly, UnmountedRig, read_calibration_parts
from vil_localizer.geometry import ImuNoise, Rig, invert

LENS = {
    "intrinsics": [50, 50, 32, 24],
    "resolution": [64, 48],
    "distortion_model": "radtan",
    "distortion_coeffs": [-0.1, 0, 0, 0],
}
THREE = ["/cam0/image_raw", "/cam1/image_raw", "/cam2/image_raw"]
FOUR = [f"/{end}/{side}/image_raw" for end in ("front", "rear") for side in ("left", "right")]


def chain(folder, topics, mounted=True, name="chain.yaml"):
    """Camera k stands at x = k, and its clock is k ms off."""
    content = {}
    for k, topic in enumerate(topics):
        pose = {"T_imu_cam": shifted(k).tolist()} if mounted else {}
        pose |= {"T_cn_cnm1": shifted(-1).tolist()} if k else {}
        content[f"cam{k}"] = LENS | pose | {"rostopic": topic, "timeshift_cam_imu": k / 1e3}
    (folder / name).write_text(yaml.safe_dump(content))
    return folder / name


def places(rig):
    return [round(camera.T_imu_camera[0, 3]) for camera in rig.cameras]


@pytest.mark.parametrize(
    ("stated", "asked", "expected"),
    [
        (THREE, [], [0, 1]),
        (THREE, ["/cam2/image_raw"], [2]),
        (THREE, ["/robot/cam2/image_color/compressed", "cam0/image_raw"], [2, 0]),
        (THREE[:2], ["/cam1/image_raw"], [1]),
        (THREE[1::-1], [], [1, 0]),
        (THREE[1:], [], [0, 1]),
        (THREE[:2], ["/stereo/left/image", "/stereo/right/image"], [0, 1]),
        (THREE[:2], ["/camera/infra2/image_rect_raw"], [1]),
        (FOUR, ["/rear/left/image_mono", "/rear/right/image_mono"], [2, 3]),
        (["", ""], ["/camera1/image", "/camera2/image"], [0, 1]),
        (["/right/image", "/left/image"], ["/left/image", "/right/image"], [1, 0]),
    ],
)
def test_a_topic_gets_its_own_camera(tmp_path, caplog, stated, asked, expected):
    rig = read_calibration_parts(chain(tmp_path, stated), topics=asked)
    assert (places(rig), rig.time_offset_s) == (expected, expected[0] / 1e3)
    assert not caplog.text


@pytest.mark.parametrize(
    ("stated", "asked"),
    [
        (THREE, ["/camera/image_raw"]),
        (THREE, ["/cam0/image_raw", "/other"]),
        (THREE[:2], ["/cam2/image_raw"]),
        (FOUR, ["/side/left/image_raw"]),
        (["/image"] * 3, ["/image"]),
    ],
)
def test_a_topic_that_fits_no_camera_is_refused_until_one_is_named(tmp_path, stated, asked):
    path = chain(tmp_path, stated)
    with pytest.raises(InputError, match=f"nothing says which of cam0 .* is on {asked[-1]};"):
        read_calibration_parts(path, topics=asked)
    assert places(read_calibration_parts(f"{path}:cam1,cam0", topics=asked)) == [1, 0]
    with pytest.raises(InputError, match="name one or two of cam0, cam1"):
        read_calibration(f"{path}:cam7")


def test_a_guess_is_voiced(tmp_path, caplog):
    assert places(read_calibration_parts(chain(tmp_path, [""] * 3), topics=["/camera_2/a"])) == [2]
    assert "names no camera for /camera_2/a; cam2 is taken" in caplog.text
    assert places(read_calibration_parts(chain(tmp_path, THREE[:2]), topics=["/image"])) == [0, 1]
    assert "names no camera for /image; cam0 is taken" in caplog.text
    read_calibration_parts(chain(tmp_path, ["/left/image"]), topics=["/right/image"])
    assert "is for /left/image, and is used on /right/image" in caplog.text


def bag_of(path, topics, size=(48, 64)):
    with BagWriter(path) as bag:
        for topic in topics:
            bag.image(topic, 10**18, np.zeros(size, np.uint8))
    return path


def test_a_bag_and_its_calibration_agree_on_the_cameras(tmp_path):
    bag, path = bag_of(tmp_path / "a", [*FOUR, "/arm/image"]), chain(tmp_path, FOUR)
    for topic, expected in (("", [0, 1]), (FOUR[2], [2, 3]), (FOUR[1], [1])):
        recording = open_recording(bag, path, Config(image_topic=topic))
        used = [value for key, value in recording.sources() if key.endswith("image_topic")]
        assert (places(recording.calibration()), used) == (expected, [FOUR[k] for k in expected])
        assert f"cam{expected[0]}" in dict(recording.sources())["calibrated as"]
    with pytest.raises(InputError, match="is on /arm/image"):
        open_recording(bag, chain(tmp_path, FOUR[:2]), Config(image_topic="/arm/image"))


def test_kittis_cameras_are_told_by_topic_and_size(data, tmp_path):
    published = read_calibration(data / "kitti_0013/camchain-imucam.yaml")
    rectified, raw = rig_shapes.kitti_cameras(published.cameras[0])
    path = rig_shapes.write_kitti_day(np.random.default_rng(0), tmp_path, rectified, raw)
    assert_same_rig(read_calibration(path), Rig(tuple(rectified[:2])))
    drive = open_recording(data / "kitti_0013/drive.bag", path)
    assert_same_rig(drive.calibration(), Rig(tuple(rectified[:2])))
    colour = [f"/kitti/camera_color_{side}/image_raw" for side in ("left", "right")]
    for k, (topics, cameras) in enumerate(
        [(colour, rectified[2:]), (colour, raw[2:]), (["/image_00", "/image_01"], raw[:2])]
    ):
        bag = bag_of(tmp_path / f"bag{k}", topics, (cameras[0].height, cameras[0].width))
        assert_same_rig(open_recording(bag, path).calibration(), Rig(tuple(cameras)))


def assembled(known, topics, frames, infos=()):
    assembly = RigAssembly(known, topics, "/imu")
    assembly.imu_frame, assembly.camera_frames = "imu", dict(enumerate("ab"))
    for index, info in enumerate(infos):
        assembly.add_camera_info(index, info)
    frames = frames | {"imu": np.eye(4)}
    return assembly.rig(lambda a, b: invert(frames[a]) @ frames[b] if b in frames else None)


def test_kalibrs_values_hold_on_a_topic_that_its_driver_calls_rectified(tmp_path, caplog):
    topics = [f"/camera/infra{k}/image_rect_raw" for k in (1, 2)]
    for stated, asked in ((topics, topics), (THREE[:2], topics), ([*THREE[::2], topics[0]], [])):
        path = chain(tmp_path, stated, mounted=False)
        known = read_calibration_parts(path, topics=asked or [stated[1], stated[2]])
        rig = assembled(known, topics, {"a": shifted(5)})
        assert (places(rig), [c.distortion[0] for c in rig.cameras]) == ([5, 6], [-0.1, -0.1])
    assert not caplog.text


def test_a_ros_file_gives_its_projection_to_image_procs_topic_only(tmp_path):
    K, R = np.array([[50.0, 0, 32], [0, 50, 24], [0, 0, 1]]), shifted(yaw=0.1)[:3, :3]
    content = {"K": K, "D": np.full(8, 0.1), "R": R, "P": K @ np.eye(3, 4) * [0.8, 0.8, 1, 1]}
    content = {key: value.tolist() for key, value in (content | {"T_imu_cam": np.eye(4)}).items()}
    echoed = "header:\n  frame_id: a\nwidth: 64\nheight: 48\n" + yaml.safe_dump(content) + "---\n"
    (tmp_path / "a.yaml").write_text(2 * echoed)
    flat, raw = (
        read_calibration_parts(tmp_path / "a.yaml", topics=[topic]).cameras[0]
        for topic in ("/image_rect_color", "/image_rect_raw")
    )
    assert (flat.focal_px, flat.terms["k6"], raw.focal_px, raw.terms["k6"]) == (40, 0, 50, 0.1)
    np.testing.assert_allclose(flat.T_imu_camera[:3, :3], R.T)


@pytest.mark.parametrize("has_tf", [True, False])
def test_a_right_projection_with_realsenses_wrong_sign(has_tf):
    K, T = np.array([[50.0, 0, 32], [0, 50, 24], [0, 0, 1]]), shifted(0.064, yaw=0.01 * has_tf)
    infos = [
        CameraInfo(width=64, height=48, k=K.ravel(), r=P[:3, :3].T.ravel(), p=(K @ P[:3]).ravel())
        for P in (np.eye(4), T)
    ]
    infos[0].header.frame_id = infos[1].header.frame_id = "a"
    frames = {"a": shifted(1)} | ({"b": shifted(1) @ T} if has_tf else {})
    rig = assembled(UnmountedRig(), ["/fisheye1/image_raw", "/fisheye2/image_raw"], frames, infos)
    np.testing.assert_allclose(rig.cameras[1].T_imu_camera, shifted(1) @ T, atol=1e-12)


def test_a_loose_imu_file_counts_if_it_is_alone_and_nobodys_partner(tmp_path, caplog):
    def write(name, density):
        noise = replace(ImuNoise(), gyroscope_noise_density=density)
        (tmp_path / name).write_text(yaml.safe_dump(asdict(noise)))
        return read_calibration(tmp_path / "chain.yaml").imu_noise.gyroscope_noise_density

    chain(tmp_path, [""])
    chain(tmp_path, [""], name="camchain-imucam-other.yaml")
    assert write("imu-other.yaml", 0.1) == ImuNoise().gyroscope_noise_density
    assert write("ImuParams.yaml", 0.2) == 0.2
    assert write("imu_bmi088.yml", 0.3) == ImuNoise().gyroscope_noise_density
    assert "differ in their noise" in caplog.text
    assert write("imu.yaml", 0.4) == 0.4
