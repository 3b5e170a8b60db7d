import cv2
import numpy as np
import pytest

from vil_localizer.config import Config
from vil_localizer.errors import ConfigError
from vil_localizer.features import FeatureExtractor, describe
from vil_localizer.geometry import Camera, Rig, make_transform
from vil_localizer.mapping.visual.views import described_keyframes
from vil_localizer.mapping.workers import workers_at
from vil_localizer.messages import Frame, Needs
from vil_localizer.simulation.textures import random_texture

K = np.array([[450.0, 0, 376], [0, 450, 240], [0, 0, 1]])
RIG = Rig(
    tuple(Camera(K, 752, 480, T_imu_camera=make_transform(np.eye(3), [x, 0, 0])) for x in (0, 0.1))
)
WALL, OTHER = (
    cv2.GaussianBlur(random_texture(np.random.default_rng(seed), 1200, 700), (0, 0), 0.8)
    for seed in (0, 1)
)


def view(x, y=0):
    return WALL[100 + y : 580 + y, 20 + x : 772 + x].copy()


def with_body(image, rows=160):
    image[-rows:] = OTHER[:rows, :752]
    return image


def with_dots(image, count, shift=0):
    rng, dots = np.random.default_rng(2), np.zeros(image.shape, np.float32)
    dots[rng.integers(0, 480, count), rng.integers(0, 752, count)] = 700
    dots = np.roll(cv2.GaussianBlur(dots, (0, 0), 1.2), shift, axis=1)
    return np.clip(0.7 * image + dots, 0, 255).astype(np.uint8)


def noisy(image, seed):
    noise = np.random.default_rng(seed).integers(0, 5, image.shape, np.uint8)
    return cv2.add(image, noise)


def follow(images, **settings):
    extractor = FeatureExtractor(RIG, Config(**settings))
    pairs = (each if isinstance(each, tuple) else (each,) for each in images)
    return extractor, [extractor.track(Frame(k * 50_000_000, *p)) for k, p in enumerate(pairs)]


def flows(before, after):
    _, old, new = np.intersect1d(before.ids, after.ids, return_indices=True)
    return after.pixels[new] - before.pixels[old]


@pytest.mark.parametrize("quality", [None, 70])
def test_a_repeated_image_is_flagged_and_is_no_keyframe(quality):
    images = [view(20 * k) for k in range(14)]
    for k in (3, 9):  # the ninth is due to be a keyframe
        encoded = cv2.imencode(".jpg", images[k - 1], [cv2.IMWRITE_JPEG_QUALITY, quality or 1])[1]
        images[k] = cv2.imdecode(encoded, 0) if quality else images[k - 1]
    extractor, tracks = follow(images)
    assert [k for k, t in enumerate(tracks) if t.is_repeat] == [3, 9]
    assert [k for k, t in enumerate(tracks) if t.is_keyframe] == [0, 10]
    assert (np.abs(flows(tracks[8], tracks[10]) - [-40, 0]).max(axis=1) < 0.3).sum() > 100
    assert "2 image(s) again" in extractor.notes[0]


def test_rest_is_no_repeat_with_noise_and_only_briefly_without():
    assert not any(t.is_repeat for t in follow([noisy(view(0), k) for k in range(8)])[1])
    held = follow([view(0)] * 20)[1]
    assert not any(t.is_repeat for t in held[6:])
    assert sum(t.is_keyframe for t in held) == 3


def test_a_repeated_right_image_is_not_matched():
    tracks = follow([(view(0), view(12)), (view(5), view(12)), (view(10), view(22))])[1]
    assert [np.isfinite(t.right_pixels).any() for t in tracks] == [True, False, True]


@pytest.mark.parametrize("count", [150, 3000])
def test_tracks_follow_the_scene_under_a_projectors_dots(count):
    extractor, tracks = follow(
        (with_dots(view(4 * k), count, k // 4), with_dots(view(4 * k + 12), count, -12))
        for k in range(10)
    )
    errors = np.abs(flows(tracks[0], tracks[-1]) - [-36, 0]).max(axis=1)
    assert len(errors) > 70
    assert np.percentile(errors, 90) < 2  # a dot would be off by 34
    assert np.nanmedian(np.abs(tracks[-1].right_pixels - tracks[-1].pixels - [-12, 0])) < 0.2
    assert extractor.counts["images with projector dots"] == 10


def test_dots_on_a_blank_wall_give_no_tracks_and_removal_ends_with_them():
    blank = with_dots(np.full((480, 752), 100, np.uint8), 600)
    extractor, tracks = follow(
        [noisy(blank, k) for k in range(5)] + [view(4 * k) for k in range(20)]
    )
    assert len(flows(tracks[0], tracks[4])) < 8
    assert extractor.screen.glare is None


def test_the_body_is_learned_within_a_few_frames_and_gets_no_features():
    images = [with_body(view(4 * k, k)) for k in range(12)]
    extractor, tracks = follow(images)
    assert all(t.pixels[:, 1].max() < 320 and len(t.ids) > 80 for t in tracks[6:])
    extractor.needs = Needs(segments=True)
    keypoints = extractor.describe(Frame(0, images[-1]), tracks[-1])
    assert 250 < keypoints.pixels[:, 1].max() < 320
    assert 450 * keypoints.segments.ends.mean(axis=1)[:, 1].max() + 240 < 320
    assert "moved with the camera" in extractor.notes[0]


def test_a_mask_heals_when_the_part_is_gone():
    images = [with_body(view(4 * k)) if k < 8 else view(4 * k) for k in range(20)]
    extractor, tracks = follow(images)
    assert extractor.counts["images with a fixed part"]
    assert extractor.screen.mask is None
    assert extractor.describe(Frame(0, images[-1]), tracks[-1]).pixels[:, 1].max() > 400


def test_somebody_who_walks_past_a_resting_camera_masks_nothing():
    images = [noisy(view(0), k) for k in range(30)]
    for k, image in enumerate(images):
        image[:, 12 * k : 12 * k + 250] = OTHER[:480, :250]
    assert follow(images)[0].notes == []


def test_what_is_far_ahead_is_not_masked():
    def ahead(k):
        scale = 1.02**k
        warp = np.array([[scale, 0, 376 * (1 - scale)], [0, scale, 240 * (1 - scale)]])
        image = cv2.warpAffine(view(0), warp, (752, 480))
        image[160:320, 276:476] = OTHER[:160, :200]
        return image

    assert follow(map(ahead, range(15)))[0].notes == []


def test_the_users_mask_holds_from_the_first_image(tmp_path):
    mask = np.full((480, 752), 255, np.uint8)
    mask[:, :300] = 0
    for name, image in (("left.png", mask), ("right.png", mask[:, ::-1])):
        cv2.imwrite(str(tmp_path / name), image)
    extractor, (tracks,) = follow(
        [(view(0), view(12))],
        mask=str(tmp_path / "left.png"),
        right_mask=str(tmp_path / "right.png"),
    )
    assert 300 < tracks.pixels[:, 0].min() < 350
    assert 400 < np.nanmax(tracks.right_pixels[:, 0]) < 452
    assert extractor.describe(Frame(0, view(0)), tracks).pixels[:, 0].min() > 300


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        (b"", "is not an image"),
        (np.ones((48, 75), np.uint8), "is 75x48 but the camera's images are 752x480"),
        (np.zeros((480, 752), np.uint8), "leaves nothing"),
    ],
)
def test_a_bad_mask_is_named(content, cause, tmp_path):
    path = tmp_path / "mask.png"
    if content is not None:
        path.write_bytes(
            content if isinstance(content, bytes) else cv2.imencode(".png", content)[1]
        )
    with pytest.raises(ConfigError, match=cause):
        FeatureExtractor(RIG, Config(mask=str(path)))


def test_a_mask_that_is_mostly_black_is_questioned(tmp_path, caplog):
    mask = np.zeros((480, 752), np.uint8)
    mask[360:] = 255
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    FeatureExtractor(RIG, Config(mask=str(tmp_path / "mask.png")))
    assert "is 75% black" in caplog.text


def test_the_body_stays_out_of_a_map_from_its_first_keyframe():
    frames = (
        (
            Frame(k, with_body(view(60 * k, 9 * k)), with_body(view(60 * k + 12, 9 * k), 240)),
            make_transform(np.eye(3), [0.3 * k, 0, 0]),
        )
        for k in range(5)
    )
    with workers_at(None) as workers:
        first, *_ = described_keyframes(frames, RIG, describe, 300, workers, Config())
    left, right = (each.keypoints.pixels[:, 1].max() for each in first.views)
    assert 170 < right < 240 < left < 320


def test_a_large_image_is_tracked_across_as_wide_a_turn():
    camera = Camera(np.diag([1.7, 1.7, 1]) @ K, 1280, 720)
    survivors = []
    for rig, size in ((RIG, (752, 480)), (Rig((camera,)), (1280, 817))):
        extractor = FeatureExtractor(rig, Config())
        images = (cv2.resize(view(x), size)[:720] for x in (0, 45))
        survivors.append(len(flows(*(extractor.track(Frame(0, image)) for image in images))))
    assert survivors[1] > 0.85 * survivors[0] > 50
