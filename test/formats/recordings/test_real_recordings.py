"""The real clips, saved in the ways that users' drivers and recorders save them."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bags import BagWriter
from support import assert_same_rig, frames_in, samples_in, shifted
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording, read_config
from vil_localizer.geometry.transforms import invert
from vil_localizer.messages import ImuSample

STORAGES = [(".bag", "SQLITE3"), ("", "SQLITE3"), ("", "MCAP")]


def table_of(events):
    return np.array([[*s.angular_velocity, *s.acceleration] for s in samples_in(events)])


def write_bag(path, events, storage="SQLITE3"):
    with BagWriter(path, storage) as bag:
        for event in events:
            if isinstance(event, ImuSample):
                bag.imu("/imu", event)
            else:
                bag.image("/image", event.stamp_ns, event.load().image[:48, :64])
    return path


def with_imu_table(flight, folder, change):
    shutil.copytree(flight, folder, ignore=shutil.ignore_patterns("*.jpg", "*.png"))
    rows = [
        line.split(",") for line in (flight / "mav0/imu0/data.csv").read_text().splitlines()[1:]
    ]
    lines = [[row[0], *change(np.array(row[1:], float))] for row in rows]
    (folder / "mav0/imu0/data.csv").write_text(
        "".join(",".join(map(str, line)) + "\n" for line in lines)
    )
    return open_recording(folder)


def test_acceleration_in_g_is_converted(room_flight, room_events, tmp_path, caplog):
    in_g = with_imu_table(room_flight, tmp_path / "g", lambda row: row / np.repeat([1, 9.80665], 3))
    np.testing.assert_allclose(table_of(in_g.events()), table_of(room_events), atol=1e-9)
    assert "acceleration is in g" in caplog.text


@pytest.mark.parametrize("unit", [1, 9.80665])
def test_an_accelerometer_that_comes_first_is_found(
    room_flight, room_events, tmp_path, caplog, unit
):
    swapped = with_imu_table(room_flight, tmp_path / "a", lambda r: [*r[3:] / unit, *r[:3]])
    np.testing.assert_allclose(table_of(swapped.events()), table_of(room_events), atol=1e-9)
    assert "the accelerometer is taken to come first" in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: row * np.repeat([1, 100], 3), "must include gravity, in m/s² or g"),
        (lambda row: row * np.repeat([1, 0], 3), "set accel_topic"),
        (lambda row: row - [0, 0, 0, 9.1, -0.1, -3.4], "must include gravity"),
    ],
)
def test_other_imu_mistakes_are_named(room_flight, tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        list(with_imu_table(room_flight, tmp_path / "bad", change).events())


def test_a_realsense_bag_needs_no_calibration_file(room_events, room_rig, tmp_path):
    """Split IMU topics at two rates, one CameraInfo each, and the right camera in the left's
    frame.
    """
    camera, config, start_ns = room_rig.cameras[0], read_config("d435i"), room_events[0].stamp_ns
    T_link_gyro, samples = shifted(0.1, 0.2, yaw=1.0), samples_in(room_events[:300])
    with BagWriter(tmp_path / "bag", "MCAP") as bag:
        bag.static_transform(start_ns, "link", "gyro", T_link_gyro)
        bag.static_transform(start_ns, "link", "infra1", T_link_gyro @ camera.T_imu_camera)
        for name, x in (("infra1", 0), ("infra2", -0.05)):
            bag.camera_info(
                f"/camera/camera/{name}/camera_info", start_ns, "infra1", camera, shifted(x)[:3]
            )
        for k, sample in enumerate(samples):
            bag.imu(config.imu_topic, replace(sample, acceleration=np.zeros(3)), "gyro")
            if k % 2 == 0:
                bag.imu(config.accel_topic, replace(sample, angular_velocity=np.zeros(3)), "accel")
        for topic in (config.image_topic, config.right_image_topic):
            bag.image(topic, samples[-1].stamp_ns, frames_in(room_events)[0].load().image)

    flat = replace(camera, distortion=np.zeros(4))  # the topics say that the images are rectified
    pair = flat, replace(flat, T_imu_camera=camera.T_imu_camera @ shifted(0.05))
    for settings in (config, Config()):
        recording = open_recording(tmp_path / "bag", config=settings)
        assert_same_rig(recording.calibration(), replace(room_rig, cameras=pair))
        joined, clean = table_of(recording.events()), table_of(samples)
        assert len(joined) >= len(clean) - 1
        times = np.array([s.stamp_ns - start_ns for s in samples])
        for axis in range(3, 6):
            clean[:, axis] = np.interp(times, times[::2], clean[::2, axis])
        np.testing.assert_allclose(joined, clean[: len(joined)], atol=1e-9)


@pytest.mark.parametrize("suffix", ["", ".bag"])
def test_a_bag_says_which_piece_of_the_calibration_it_lacks(
    room_events, room_rig, tmp_path, suffix
):
    with pytest.raises(InputError, match=r"no CameraInfo on /camera_info.*--calib"):
        open_recording(write_bag(tmp_path / f"a{suffix}", room_events[:50])).calibration()
    with BagWriter(tmp_path / f"b{suffix}") as bag:
        bag.imu("/imu", samples_in(room_events)[0], "imu")
        bag.image("/cam/image_raw", 1, np.zeros((48, 64), np.uint8))
        bag.camera_info("/cam/camera_info", 1, "optical", room_rig.cameras[0])
    with pytest.raises(
        InputError, match="no TF from the IMU's frame 'imu' to the camera's 'optical'"
    ):
        open_recording(tmp_path / f"b{suffix}").calibration()


def test_a_camera_file_takes_its_mount_from_the_bags_tf(room_events, room_rig, tmp_path):
    camera = room_rig.cameras[0]
    lens = f"K: {camera.K.tolist()}\nD: {camera.distortion.tolist()}\nwidth: 752\nheight: 480\n"
    (tmp_path / "camera.yaml").write_text(lens)
    with BagWriter(tmp_path / "bag") as bag:
        bag.static_transform(1, "sensor", "imu", invert(camera.T_imu_camera))
        bag.image("/image", 1, np.zeros((480, 752), np.uint8))
        bag.imu("/imu", samples_in(room_events)[0], "imu")
    assert_same_rig(
        open_recording(tmp_path / "bag", tmp_path / "camera.yaml").calibration(), room_rig
    )


@pytest.mark.parametrize(("suffix", "storage"), STORAGES)
def test_a_split_bag_with_no_metadata_reads_whole_and_a_cut_part_is_named(
    room_events, tmp_path, suffix, storage
):
    (folder := tmp_path / "split").mkdir()
    for k in range(11):  # the eleventh sorts before the third
        written = write_bag(
            tmp_path / f"run_{k}{suffix}", room_events[30 * k : 30 * k + 30], storage
        )
        file = written if suffix else next(written.glob("run_*"))
        last = file.rename(folder / f"run_{k}{file.suffix}")
    events = list(open_recording(folder).events())
    assert (
        sorted(e.stamp_ns for e in events)
        == [e.stamp_ns for e in events]
        == [e.stamp_ns for e in room_events[:330]]
    )
    last.write_bytes(last.read_bytes()[: last.stat().st_size // 2])
    with pytest.raises(InputError, match=f"{last.name} is cut short or damaged: try"):
        list(open_recording(folder).events())


def test_a_folder_of_different_bags_lists_them(room_events, tmp_path):
    for name in ("MH_01.bag", "MH_02.bag"):
        write_bag(tmp_path / name, room_events[:50])
    with pytest.raises(InputError, match=r"give one of MH_01\.bag, MH_02\.bag"):
        open_recording(tmp_path)


def test_side_by_side_images_are_the_stereo_pair(data, tmp_path):
    survey = data / "euroc/V1_01_survey"
    pairs = [frame.load() for frame in list(open_recording(survey).frames())[:3]]
    with BagWriter(tmp_path / "zed.bag") as bag:
        for pair in pairs:
            bag.image("/camera/image_raw", pair.stamp_ns, np.hstack([pair.image, pair.right_image]))
    recording = open_recording(tmp_path / "zed.bag", survey, read_config("yq21"))
    assert recording.is_stereo
    for stream in (recording.frames(), recording.events()):
        for frame, pair in zip(stream, pairs, strict=True):
            assert np.array_equal(frame.load().image, pair.image)
            assert np.array_equal(frame.load().right_image, pair.right_image)


def test_a_stray_stamp_in_a_table_holds_up_nothing(data, tmp_path):
    folder = shutil.copytree(
        data / "euroc/MH_01_survey/mav0",
        tmp_path / "mav0",
        ignore=shutil.ignore_patterns("data"),
        copy_function=shutil.copyfile,
    )
    for sensor, row in (("imu0", 50), ("cam0", 20), ("cam1", 40)):
        lines = (folder / sensor / "data.csv").read_text().splitlines()
        lines[row] = "2" + lines[row][1:]
        (folder / sensor / "data.csv").write_text("\n".join(lines))
    events = list(open_recording(folder).events())
    stamps = np.array([event.stamp_ns for event in events if event.stamp_ns < 2e18])
    assert (np.maximum.accumulate(stamps) - stamps).max() < 0.5e9
    assert sum(frame.load_right_image is not None for frame in frames_in(events)) >= 197
