import itertools
from contextlib import suppress
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from benchmarks.bags import BagWriter
from support import map_poses, samples_in
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording
from vil_localizer.formats.recordings.images import image_from_message
from vil_localizer.formats.recordings.imu_stream import ImuStream
from vil_localizer.formats.recordings.recording import StereoPairer
from vil_localizer.messages import ImuSample, StoredFrame
from vil_localizer.pipeline import Pipeline

GREY = np.tile(np.linspace(20, 230, 64).astype(np.uint8), (48, 1))
START_NS = 1_700_000_000_123_456_789


def write_bag(path, image_topics=("/left/image", "/right/image"), storage="SQLITE3"):
    with BagWriter(path, storage) as bag:
        for k in range(3):
            bag.imu(
                "/xsens/data",
                ImuSample(START_NS + k * 10**7, np.array([0.1, 0.2, k]), np.array([0, 0, 9.8])),
            )
            for index, topic in enumerate(image_topics):
                bag.image(topic, START_NS + k * 10**7, GREY + 10 * index + k)
    return path


@pytest.mark.parametrize(
    ("name", "storage"), [("one.bag", "SQLITE3"), ("two", "SQLITE3"), ("two", "MCAP")]
)
def test_bags_stream_their_stereo_pairs_and_imu(tmp_path, name, storage):
    recording = open_recording(write_bag(tmp_path / name, storage=storage))
    frames = [frame.load() for frame in recording.frames()]
    assert [frame.stamp_ns for frame in frames] == [START_NS + k * 10**7 for k in range(3)]
    assert np.array_equal(frames[2].image, GREY + 2)
    assert np.array_equal(frames[2].right_image, GREY + 12)
    assert [e.angular_velocity[2] for e in recording.events() if isinstance(e, ImuSample)] == [
        0,
        1,
        2,
    ]


def test_ambiguous_topics_are_listed_and_can_be_chosen(tmp_path):
    path = write_bag(tmp_path / "a.bag", ("/front", "/rear"))
    with pytest.raises(InputError, match="set image_topic to one of /front, /rear"):
        open_recording(path)
    chosen = open_recording(path, config=Config(image_topic="/rear"))
    assert np.array_equal(next(chosen.frames()).load().image, GREY + 10)


def test_a_missing_right_camera_matters_only_with_stereo_on(tmp_path):
    path = write_bag(tmp_path / "a.bag", ("/left",))
    with pytest.raises(InputError, match="no such topic as /right; set use_stereo to false"):
        open_recording(path, config=Config(right_image_topic="/right"))
    config = Config(right_image_topic="/right", use_stereo=False)
    assert not open_recording(path, config=config).is_stereo


def test_a_refused_imu_gives_nothing_until_it_is_put_right(room_events):
    stream, samples, given = ImuStream("/imu"), samples_in(room_events), []
    for k, sample in enumerate(samples):
        swapped = ImuSample(sample.stamp_ns, sample.acceleration, sample.angular_velocity)
        with suppress(InputError):
            given += stream.add(swapped if k < 400 else sample)
    assert [s.stamp_ns for s in given[99:]] == [s.stamp_ns for s in samples[499:]]


@pytest.mark.parametrize("skew_ms", [1, 3, -4])
def test_cameras_that_are_stamped_apart_are_named(skew_ms, caplog):
    pairer, frames = StereoPairer(), []
    for k in range(10):
        for is_right in (False, True):
            stamp_ns = START_NS + (50 * k + skew_ms * is_right) * 10**6
            frames += pairer.add(StoredFrame(stamp_ns, lambda: GREY), is_right)
    assert {frame.load_right_image is None for frame in frames} == {abs(skew_ms) > 2}
    assert caplog.text.count(f"{abs(skew_ms)}.0 ms apart") == (abs(skew_ms) > 2)


@pytest.mark.parametrize(
    ("delay", "lost", "said"), [(8, (), "frames after"), (0, range(5, 15), "")]
)
def test_late_or_lost_images_are_not_blamed_on_the_stamps(delay, lost, said, caplog):
    pairer = StereoPairer()
    for k in range(40):
        if k not in lost:
            pairer.add(StoredFrame(START_NS + 50 * k * 10**6, lambda: GREY), False)
        if k >= delay:
            pairer.add(StoredFrame(START_NS + 50 * (k - delay) * 10**6, lambda: GREY), True)
    assert "apart" not in caplog.text
    assert (said in caplog.text) if said else not caplog.text


@pytest.mark.parametrize(
    ("name", "cause"), [("a_1.bag.active", "rosbag reindex"), ("a_1.bag", "rosbag reindex")]
)
def test_a_part_that_cannot_be_read_is_not_passed_over(tmp_path, name, cause):
    write_bag(tmp_path / "a_0.bag")
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        open_recording(tmp_path)


def test_what_is_not_a_recording_is_named(tmp_path):
    (tmp_path / "junk.bag").write_bytes(b"\xff\x00" * 99)
    (tmp_path / "empty").mkdir()
    for name, cause in (
        ("gone", "no such file"),
        ("junk.bag", "not a readable bag"),
        ("empty", "not a EuRoC folder"),
    ):
        with pytest.raises(InputError, match=cause):
            open_recording(tmp_path / name)


def test_pairing_survives_dropped_images_and_a_silent_camera():
    pairer, frames = StereoPairer(), []
    arrivals = [
        (0, 0),
        (0, 1),
        (1, 0),
        (2, 1),
        (2, 0),
        (3, 1),
        (4, 0),
        (4, 1),
        *((k, 0) for k in range(5, 15)),
    ]
    for k, is_right in arrivals:
        frames += pairer.add(StoredFrame(k * 10**8, lambda: GREY), bool(is_right))
    assert [f.stamp_ns // 10**8 for f in frames] == [0, 1, 2, *range(4, 15)]
    assert [f.stamp_ns // 10**8 for f in frames if f.load_right_image] == [0, 2, 4]


def encoded(colour):
    """A red, green and blue image, as each encoding holds it."""
    luma = cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY)
    flat, mosaics = np.full_like(luma, 128), {}
    for pattern in ("rggb", "bggr", "gbrg", "grbg"):
        image = mosaics[f"bayer_{pattern}8"] = np.empty_like(luma)
        for k, name in enumerate(pattern):
            image[k // 2 :: 2, k % 2 :: 2] = colour[k // 2 :: 2, k % 2 :: 2, "rgb".index(name)]
    return mosaics | {
        "mono8": luma,
        "8UC1": luma,
        "mono16": luma.astype("<u2") << 8,
        "16UC1": luma.astype(">u2") << 8,
        "rgb8": colour,
        "bgr8": colour[..., ::-1],
        "rgba8": np.dstack([colour, flat]),
        "bgra8": np.dstack([colour[..., ::-1], flat]),
        "yuv422": np.dstack([flat, luma]),
        "yuv422_yuy2": np.dstack([luma, flat]),
    }


def padded_message(pixels, encoding):
    rows = [row.tobytes() + bytes(6) for row in pixels]
    return SimpleNamespace(
        encoding=encoding,
        height=pixels.shape[0],
        width=pixels.shape[1],
        step=len(rows[0]),
        is_bigendian=pixels.dtype.byteorder == ">",
        data=b"".join(rows),
    )


ENCODED = encoded(np.dstack([GREY, GREY // 2, 255 - GREY]))


@pytest.mark.parametrize("encoding", ENCODED)
def test_every_encoding_with_padded_rows_gives_the_same_grey(encoding):
    message = padded_message(ENCODED[encoding], encoding)
    errors = image_from_message(message, "topic").astype(int) - ENCODED["mono8"]
    assert np.abs(errors)[2:-2, 2:-2].max() <= 2
    message.data = message.data[:-9]
    with pytest.raises(InputError, match=r"topic: \d+ bytes"):
        image_from_message(message, "topic")


def test_the_real_flight_localizes_while_its_images_take_each_encoding_in_turn(
    room_events, room_rig, room_map, room_truth
):
    encodings = itertools.cycle(ENCODED)

    def recoded(frame):
        grey, encoding = frame.load_image(), next(encodings)
        message = padded_message(encoded(np.dstack([grey] * 3))[encoding], encoding)
        image = image_from_message(message, "topic")
        assert encoding.startswith("bayer") or np.array_equal(image, grey)
        return StoredFrame(frame.stamp_ns, lambda: image)

    events = (e if isinstance(e, ImuSample) else recoded(e) for e in room_events)
    poses, _ = map_poses(list(Pipeline(room_rig, room_map).run(events)))
    assert len(poses.stamps_ns) >= 80
    assert compare(poses, room_truth).rmse < 0.03


def test_spreadsheet_stamps_and_the_real_bag(data):
    imu = [
        e for e in open_recording(data / "euroc/MH_01_survey").events() if isinstance(e, ImuSample)
    ]
    assert (imu[0].stamp_ns, len(imu)) == (1403636584663560000, 4020)
    drive = open_recording(data / "kitti_0013/drive.bag", data / "kitti_0013/camchain-imucam.yaml")
    assert next(drive.frames()).load().right_image.shape == (375, 1242)
    assert drive.frame_count == len(drive.reference_poses()) == 144


def test_a_hot_pixel_does_not_darken_a_12_bit_image():
    wide = GREY.astype("<u2") << 4
    wide[0, 0] = 65535
    layout = {"height": 48, "width": 64, "step": 128, "is_bigendian": 0}
    grey = image_from_message(SimpleNamespace(encoding="mono16", data=wide.tobytes(), **layout), "")
    assert np.array_equal(grey[1:], GREY[1:])


def test_a_huge_image_is_refused_from_its_header():
    png = cv2.imencode(".png", GREY)[1].ravel()
    png[16:24] = np.array([40_000, 40_000], ">u4").view(np.uint8)
    with pytest.raises(InputError, match="40000x40000 is over the limit"):
        image_from_message(SimpleNamespace(data=png), "/camera")
