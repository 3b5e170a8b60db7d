import math

import cv2
import numpy as np
import pytest

from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.features import FeatureExtractor
from vil_localizer.features.describer import describe
from vil_localizer.geometry import Camera, Rig
from vil_localizer.geometry.transforms import make_transform
from vil_localizer.messages import Frame, Prediction
from vil_localizer.simulation.record import default_rig
from vil_localizer.simulation.textures import random_texture

K = np.array([[450.0, 0, 376], [0, 450, 240], [0, 0, 1]])
RIG = Rig(
    tuple(Camera(K, 752, 480, T_imu_camera=make_transform(np.eye(3), [x, 0, 0])) for x in (0, 0.1))
)
WALL = cv2.GaussianBlur(random_texture(np.random.default_rng(0), 1000, 700), (0, 0), 0.8)


def view(x, y):
    return WALL[100 + y : 580 + y, 100 + x : 852 + x].copy()


def test_tracks_follow_the_image_and_its_right_partner():
    extractor = FeatureExtractor(RIG, Config())
    first = extractor.track(Frame(0, view(0, 0)))
    second = extractor.track(Frame(50_000_000, view(17, -6), view(29, -6)))
    _, old, new = np.intersect1d(first.ids, second.ids, return_indices=True)
    assert len(old) > 120
    assert np.percentile(np.abs(second.pixels[new] - first.pixels[old] - [-17, 6]), 95) < 0.2
    assert np.nanpercentile(np.abs(second.right_pixels - second.pixels - [-12, 0]), 95) < 0.2
    assert (first.is_keyframe, second.is_keyframe) == (True, False)


@pytest.mark.parametrize("rate_hz", [20, 30, 60])
def test_a_prediction_from_before_a_break_does_not_put_off_the_query_after_it(rate_hz):
    extractor, described = FeatureExtractor(RIG, Config()), []
    sharp = {"T_map_camera": np.eye(4), "covariance": 1e-6 * np.eye(6), "is_confirmed": True}
    cut = math.ceil(0.445 * rate_hz) + 1  # just after the second keyframe
    for k in range(cut + rate_hz // 5):
        image = view(0, 0) if k < cut else view(0, 0)[::-1, ::-1].copy()
        tracks = extractor.track(Frame(k * 10**9 // rate_hz, image))
        if tracks.is_keyframe and k >= cut:  # live, predictions are read only with a keyframe
            extractor.on_prediction(Prediction(0, **sharp))
            extractor.on_prediction(Prediction(1, **sharp))
        described.append(extractor.should_describe(tracks))
    assert any(described[cut:])


def test_keypoints_are_tied_to_the_tracks_beside_them():
    extractor, frame = FeatureExtractor(RIG, Config()), Frame(0, view(0, 0))
    tracks = extractor.track(frame)
    keypoints = extractor.describe(frame, tracks)
    associated = keypoints.track_ids >= 0
    assert associated.sum() > 10
    assert (
        np.linalg.norm(
            keypoints.pixels[associated] - tracks.pixels[keypoints.track_ids[associated]], axis=1
        ).max()
        <= 4
    )


def test_keypoint_pixels_have_no_offset():
    """Any offset would show twice over between an image and the image turned upside down."""
    upright, turned = (
        describe(Frame(0, image), 500) for image in (view(0, 0), view(0, 0)[::-1, ::-1].copy())
    )
    gaps = upright.pixels[:, None] - ([751, 479] - turned.pixels)
    close = gaps[np.linalg.norm(gaps, axis=2) < 2]
    assert len(close) > 200
    assert np.abs(np.median(close, axis=0)).max() < 0.1


def test_a_black_image_gives_nothing_and_tracking_resumes():
    extractor, black = FeatureExtractor(RIG, Config()), Frame(1, *np.zeros((2, 480, 752), np.uint8))
    before, during = extractor.track(Frame(0, view(0, 0))), extractor.track(black)
    assert len(during.ids) == len(extractor.describe(black, during).pixels) == 0
    assert extractor.track(Frame(2, view(0, 0))).ids.min() > before.ids.max()


def test_a_wrong_image_size_is_named():
    with pytest.raises(InputError, match=r"640x480 but the calibration is for 752x480"):
        FeatureExtractor(RIG, Config()).track(Frame(0, np.zeros((480, 640), np.uint8)))


def test_noise_is_not_followed():
    rng, extractor = np.random.default_rng(0), FeatureExtractor(default_rig(False), Config())
    first, second = (
        extractor.track(Frame(k, rng.integers(0, 5, (480, 752), np.uint8))) for k in range(2)
    )
    assert len(first.ids) > 100
    assert len(np.intersect1d(first.ids, second.ids)) == 0


def test_keypoints_lie_at_the_corners_of_a_plain_door_and_not_along_its_edges():
    image = np.full((480, 752), 150.0)
    image[40:440, 250:500] = 70
    noisy = (image + np.random.default_rng(0).normal(0, 2, image.shape)).astype(np.uint8)
    keypoints = describe(Frame(0, noisy), 800)
    x, y = keypoints.pixels[keypoints.scales < 2].T
    is_at_side = np.minimum(abs(x - 250), abs(x - 500)) < 5
    assert (is_at_side & (abs(y - 40) < 8)).any()
    assert not (is_at_side & (abs(y - 240) < 150)).any()
