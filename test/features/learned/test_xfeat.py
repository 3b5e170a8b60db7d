import cv2
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, softmax

from vil_localizer.features import Attitude, flat_weights
from vil_localizer.features.learned import XFeat
from vil_localizer.features.learned.network import Network
from vil_localizer.formats import read_torch_weights
from vil_localizer.geometry import Camera
from vil_localizer.messages import Frame
from vil_localizer.simulation.textures import random_texture

WALL = cv2.GaussianBlur(random_texture(np.random.default_rng(0), 640, 400), (0, 0), 0.8)


@pytest.fixture(scope="module")
def weights(xfeat_file):
    return flat_weights(read_torch_weights(xfeat_file))


def described(weights, image, down):
    camera = Camera(np.diag([500.0, 500, 1]), *image.shape[::-1])
    return XFeat(weights)(Frame(0, image), 500, Attitude(camera, np.array(down, float)))


def convolved(x, kernel, stride=1):
    size = kernel.shape[-1]
    padded = np.pad(x, [(0, 0), *2 * [(size // 2, size // 2)]])
    windows = sliding_window_view(padded, (size, size), (1, 2))[:, ::stride, ::stride]
    return np.tensordot(kernel, windows, ([1, 2, 3], [0, 3, 4]))


def plain_forward_pass(published, image):
    """The paper's network in NumPy, with the layers that the published tensors name."""

    def linear(name, x):
        return convolved(x, published[f"{name}.weight"]) + published[f"{name}.bias"][:, None, None]

    def block(name, x, halving=()):
        k = 0
        while (kernel := published.get(f"{name}.{k}.layer.0.weight")) is not None:
            mean, variance = (published[f"{name}.{k}.layer.1.running_{x}"] for x in ("mean", "var"))
            x = convolved(x, kernel, 2 if k in halving else 1)
            x, k = np.maximum((x.T - mean) / np.sqrt(variance + 1e-5), 0).T, k + 1
        return linear(f"{name}.{k}", x) if f"{name}.{k}.bias" in published else x

    x, (rows, columns) = (image - image.mean()) / image.std(), np.array(image.shape) // 8
    pooled = x.reshape(1, 2 * rows, 4, 2 * columns, 4).mean(axis=(2, 4))
    levels = [block("block2", block("block1", x[None], (1, 3)) + linear("skip1.1", pooled))]
    for name in ("block3", "block4", "block5"):
        levels.append(block(name, levels[-1], (0,)))
    pyramid = sum(np.array([cv2.resize(c, (columns, rows)) for c in each]) for each in levels[1:])
    descriptors = block("block_fusion", pyramid)
    cells = x.reshape(rows, 8, columns, 8).transpose(1, 3, 0, 2).reshape(64, rows, columns)
    chances = softmax(block("keypoint_head", cells), axis=0)[:64].reshape(8, 8, rows, columns)
    heat = chances.transpose(2, 0, 3, 1).reshape(image.shape)
    return descriptors.transpose(1, 2, 0), expit(block("heatmap_head", descriptors)[0]), heat


def test_the_graph_agrees_with_a_plain_forward_pass(weights, xfeat_file):
    image = WALL[:96, :128]
    expected = plain_forward_pass(read_torch_weights(xfeat_file), image)
    for output, truth in zip(Network(weights)(image), expected, strict=True):
        np.testing.assert_allclose(output, truth, atol=1e-4)


def test_a_camera_on_its_side_gives_the_same_keypoints(weights):
    upright = described(weights, WALL, [0, 1, 0])
    on_its_side = described(weights, np.rot90(WALL).copy(), [1, 0, 0])
    turned_back = np.column_stack([639 - on_its_side.pixels[:, 1], on_its_side.pixels[:, 0]])
    nearest = cv2.BFMatcher().match(upright.descriptors, on_its_side.descriptors)
    gaps = np.array([upright.pixels[x.queryIdx] - turned_back[x.trainIdx] for x in nearest])
    assert (np.linalg.norm(gaps, axis=1) < 1).mean() > 0.7
    assert np.abs(np.median(gaps, axis=0)).max() < 0.05


@pytest.mark.parametrize("image", [np.zeros((480, 752), np.uint8), np.full((9, 7), 255, np.uint8)])
def test_a_blank_image_has_no_keypoints(weights, image):
    assert len(described(weights, image, [0, 1, 0]).pixels) == 0
