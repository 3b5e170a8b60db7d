from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from benchmarks.bags import BagWriter
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording
from vil_localizer.formats._images import image_from_message
from vil_localizer.formats._recording import StereoPairer
from vil_localizer.messages import ImuSample, StoredFrame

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


COLOUR = np.dstack([GREY, GREY // 2, 255 - GREY])  # red, green, blue
LUMA, FLAT = cv2.cvtColor(COLOUR, cv2.COLOR_RGB2GRAY), np.full_like(GREY, 128)


def mosaic(pattern):
    image = np.empty_like(GREY)
    for k, colour in enumerate(pattern):
        image[k // 2 :: 2, k % 2 :: 2] = COLOUR[k // 2 :: 2, k % 2 :: 2, "rgb".index(colour)]
    return image


ENCODED = {
    "mono8": LUMA,
    "8UC1": LUMA,
    "mono16": LUMA.astype("<u2") << 8,
    "16UC1": LUMA.astype(">u2") << 8,
    "rgb8": COLOUR,
    "bgr8": COLOUR[..., ::-1],
    "rgba8": np.dstack([COLOUR, FLAT]),
    "bgra8": np.dstack([COLOUR[..., ::-1], FLAT]),
    "yuv422": np.dstack([FLAT, LUMA]),
    "yuv422_yuy2": np.dstack([LUMA, FLAT]),
    **{f"bayer_{pattern}8": mosaic(pattern) for pattern in ("rggb", "bggr", "gbrg", "grbg")},
}


@pytest.mark.parametrize("encoding", ENCODED)
def test_every_encoding_with_padded_rows_gives_the_same_grey(encoding):
    rows = [row.tobytes() + bytes(6) for row in ENCODED[encoding]]
    big = ENCODED[encoding].dtype.byteorder == ">"
    message = SimpleNamespace(
        encoding=encoding,
        height=48,
        width=64,
        step=len(rows[0]),
        is_bigendian=big,
        data=b"".join(rows),
    )
    assert np.abs(image_from_message(message, "topic").astype(int) - LUMA)[2:-2, 2:-2].max() <= 2
    message.data = message.data[:-9]
    with pytest.raises(InputError, match=r"topic: \d+ bytes"):
        image_from_message(message, "topic")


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
