"""Bags and images with the oddities that real drivers and recorders give them."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import cv2
import mcap.reader
import mcap.writer
import numpy as np
import pytest
import zstandard
from rosbags.typesys import get_types_from_msg

from benchmarks.bags import BagWriter
from support import assert_same_rig, frames_in, samples_in, shifted
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording
from vil_localizer.formats.recordings import image_from_message, read_image
from vil_localizer.formats.recordings.mosaic import is_mosaic
from vil_localizer.geometry import Camera
from vil_localizer.messages import ImuSample

GREY = np.tile(np.linspace(20, 230, 64).astype(np.uint8), (48, 1))
STAMPS = [1_700_000_000_123_456_789 + k * 50_000_000 for k in range(4)]
STORAGES = [("a.bag", "SQLITE3"), ("a", "SQLITE3"), ("a", "MCAP")]


def fill(bag, stamps=STAMPS, topics=("/image",), lag_ns=0):
    for stamp_ns in stamps:
        bag.imu("/imu", ImuSample(stamp_ns, np.array([0.1, 0.2, 0.3]), np.array([0, 0, 9.8])))
        for index, topic in enumerate(topics):
            bag.image(topic, stamp_ns + index * lag_ns, GREY)


def written(path, storage):
    with BagWriter(path, storage) as bag:
        fill(bag)
    return path


def assert_whole(path, stamps=STAMPS):
    recording = open_recording(path)
    events = list(recording.events())
    assert [frame.stamp_ns for frame in frames_in(events)] == stamps
    assert [sample.stamp_ns for sample in samples_in(events)] == stamps
    assert recording.frame_count == len(stamps)
    assert np.array_equal(frames_in(events)[-1].load().image, GREY)


@pytest.mark.parametrize(("name", "storage"), STORAGES)
def test_any_path_will_do(tmp_path, name, storage):
    (tmp_path / "plain").mkdir()
    written(tmp_path / "plain" / name, storage)
    assert_whole((tmp_path / "plain").rename(tmp_path / "run #2? 100%41 [ü]") / name)


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
def test_metadata_only_names_the_parts(tmp_path, storage):
    metadata = written(tmp_path / "a", storage) / "metadata.yaml"
    text, part = metadata.read_text(), next((tmp_path / "a").glob("a*"))
    reindexed = text.replace(f"identifier: {storage.lower()}", 'identifier: ""')
    for changed in (reindexed.replace("message_count: 4", "message_count: 0"), text[:150], "{"):
        metadata.write_text(changed)
        assert_whole(tmp_path / "a")
    metadata.write_text(text)
    packed = part.with_name(f"{part.name}.zstd")
    packed.write_bytes(zstandard.compress(part.read_bytes()))
    part.unlink()
    assert_whole(tmp_path / "a")
    assert_whole(packed)
    packed.unlink()
    with pytest.raises(InputError, match=f"lacks {part.name}"):
        open_recording(tmp_path / "a")


@pytest.mark.parametrize(("name", "storage"), STORAGES)
def test_a_topic_of_an_odd_type_does_no_harm(tmp_path, name, storage):
    with BagWriter(tmp_path / name, storage) as bag:
        fill(bag)
        bag.store.register(get_types_from_msg("char mode", "robot/msg/Mode"))
        bag._put("/mode", STAMPS[1], bag.make("robot/Mode", 1))
        digest = {"md5sum": "0" * 32} if name.endswith(".bag") else {"rihs01": "RIHS01_" + "0" * 64}
        link = bag._writer.add_connection("/odd", "robot/msg/Odd", msgdef="?? what", **digest)
        bag._writer.write(link, STAMPS[1], b"\xff")
    assert_whole(tmp_path / name)


def test_a_database_with_unknown_definitions_packed_messages_and_a_log(tmp_path):
    part = next(written(tmp_path / "a", "SQLITE3").glob("*.db3"))
    with closing(sqlite3.connect(part)) as database:
        database.create_function("packed", 1, zstandard.compress)
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("UPDATE message_definitions SET encoding = 'unknown'")
        database.execute("UPDATE messages SET data = packed(data)")
        database.execute("DELETE FROM messages WHERE timestamp = ?", STAMPS[:1])
        database.commit()
        shutil.copytree(tmp_path / "a", tmp_path / "killed")
    assert_whole(tmp_path / "killed", STAMPS[1:])


@pytest.mark.parametrize("options", [{}, {"use_chunking": False}, {"use_statistics": False}])
def test_an_mcap_file_with_foreign_schemas(tmp_path, options):
    part = next(written(tmp_path / "a", "MCAP").glob("*.mcap"))
    with part.open("rb") as source, (tmp_path / "b.mcap").open("wb") as file:
        writer, channels = mcap.writer.Writer(file, **options), {}
        writer.start()
        for encoding in ("protobuf", "unknown"):
            schema = writer.register_schema("sensor_msgs/msg/Image", encoding, b"\xff\xfe")
            writer.add_message(writer.register_channel(f"/{encoding}", encoding, schema), 1, b"", 1)
        for schema, channel, message in mcap.reader.make_reader(source).iter_messages():
            if channel.topic not in channels:
                key = writer.register_schema(schema.name, "", b"")
                channels[channel.topic] = writer.register_channel(channel.topic, "cdr", key)
            writer.add_message(channels[channel.topic], message.log_time, message.data, 0)
        writer.finish()
    assert_whole(tmp_path / "b.mcap")


@pytest.mark.parametrize(("name", "storage"), STORAGES)
def test_zero_stamps_become_the_times_of_arrival(tmp_path, caplog, name, storage):
    with BagWriter(tmp_path / name, storage) as bag:
        bag.header = lambda _, frame: BagWriter.header(bag, 0, frame)
        fill(bag, topics=("/left", "/right"), lag_ns=7_000_000)
    assert_whole(tmp_path / name)
    assert all(frame.load_right_image for frame in open_recording(tmp_path / name).frames())
    assert "/imu: its header stamps are zero" in caplog.text


def test_a_simulation_may_start_at_zero(tmp_path, caplog):
    with BagWriter(tmp_path / "a") as bag:
        bag.header = lambda stamp_ns, frame: BagWriter.header(bag, stamp_ns - STAMPS[0], frame)
        fill(bag)
    assert_whole(tmp_path / "a", [stamp_ns - STAMPS[0] for stamp_ns in STAMPS])
    assert not caplog.text


def test_depth_and_compressed_copies_are_not_cameras(tmp_path):
    with BagWriter(tmp_path / "a") as bag:
        fill(bag, topics=("/left/image", "/right/image", "/depth/image"))
        bag.jpeg("/left/image/compressed", STAMPS[0], GREY)
    sources = dict(open_recording(tmp_path / "a").sources())
    assert (sources["image_topic"], sources["right_image_topic"]) == ("/left/image", "/right/image")


@pytest.mark.parametrize("model", ["equidistant", "plumb_bob"])  # as its driver long wrote
def test_a_t265_bag_needs_no_flags(room_events, room_rig, tmp_path, model):
    K, samples = (
        np.array([[286.0, 0, 424], [0, 286, 400], [0, 0, 1]]),
        samples_in(room_events[:200]),
    )
    lens = Camera(K, 848, 800, "equidistant", np.array([-0.007, 0.04, -0.04, 0.007]))
    pair = tuple(replace(lens, T_imu_camera=shifted(x, yaw=np.pi)) for x in (0.01, -0.054))
    start_ns, published = samples[0].stamp_ns, SimpleNamespace(**vars(lens))
    published.distortion = np.append(lens.distortion, 0)
    with BagWriter(tmp_path / "a", "MCAP") as bag:
        for eye, camera in zip(("fisheye1", "fisheye2"), pair, strict=True):
            bag.static_transform(start_ns, "gyro", eye, camera.T_imu_camera)
            bag.camera_info(f"/camera/{eye}/camera_info", start_ns, eye, published, model=model)
            bag.image(f"/camera/{eye}/image_raw", start_ns, np.zeros((800, 848), np.uint8))
        for k, sample in enumerate(samples):
            bag.imu("/camera/gyro/sample", replace(sample, acceleration=np.zeros(3)), "gyro")
            if k % 3 == 0:
                bag.imu(
                    "/camera/accel/sample", replace(sample, angular_velocity=np.zeros(3)), "accel"
                )
    recording = open_recording(tmp_path / "a")
    assert_same_rig(recording.calibration(), replace(room_rig, cameras=pair))
    joined = samples_in(list(recording.events()))
    assert len(joined) >= len(samples) - 2
    np.testing.assert_allclose(joined[3].acceleration, samples[3].acceleration)
    assert next(recording.frames()).load_right_image


@pytest.mark.parametrize("encoding", ["nv12", "NV21", "nv24"])
@pytest.mark.parametrize("step", [64, 96, 128, "all planes"])
def test_planar_yuv_gives_its_luma(encoding, step):
    planes = np.vstack([GREY, np.full((96 if encoding == "nv24" else 24, 64), 128, np.uint8)])
    if step == "all planes":
        step = planes.size // 48
    else:
        planes = np.pad(planes, ((0, 0), (0, step - 64)))
    layout = {"height": 48, "width": 64, "step": step, "is_bigendian": 0}
    message = SimpleNamespace(encoding=encoding, data=planes.tobytes(), **layout)
    assert np.array_equal(image_from_message(message, "topic"), GREY)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_bayer_png_is_debayered_whether_or_not_it_says_so(room_events, tmp_path, pattern):
    grey = frames_in(room_events)[0].load().image
    gains = {"r": 0.8, "g": 1.0, "b": 0.6}
    mosaic = (grey * np.tile(np.reshape([gains[c] for c in pattern], (2, 2)), (240, 376))).round()
    png = cv2.imencode(".png", mosaic.astype(np.uint8))[1]
    png.tofile(tmp_path / "a.png")
    marked = SimpleNamespace(data=png, format=f"bayer_{pattern}8; png compressed ")
    for image, gain in (
        (image_from_message(marked, "topic"), 0.299 * 0.8 + 0.587 + 0.114 * 0.6),
        (image_from_message(SimpleNamespace(data=png, format="png"), "topic"), 0.85),
        (read_image(tmp_path / "a.png"), 0.85),
    ):
        assert np.abs(image - gain * grey).mean() < 2 < np.abs(mosaic - gain * grey).mean() / 5


def test_grey_images_are_left_alone(room_events):
    grey, rng = frames_in(room_events)[0].load().image, np.random.default_rng(0)
    stripes = grey * np.tile([1, 0.8], 376)
    assert not any(map(is_mosaic, (grey, stripes, stripes.T, rng.integers(0, 256, grey.shape))))
