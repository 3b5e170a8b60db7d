"""The keypoints of format 1 maps: OpenCV's SIFT as RootSIFT, on a shrunken image.

Stored maps hold what this computes, so it must not change.
"""

import math

import cv2
import numpy as np

from .._base import Array
from ..messages import Frame, Keypoints
from .attitude import Attitude

_WORKING_AREA_PX2 = 376 * 240
_BLUR_SIGMA_PX = 1.1
_MIN_CONTRAST = 0.01
# Lifts shadows, so that dark parts of a scene get their share of the keypoints.
_BRIGHTEN = np.round(255 * (np.arange(256) / 255) ** 0.6).astype(np.uint8)
_SIZES_A_SCALE = 5.0  # a keypoint this many pixels wide is placed to about a pixel
_DOUBLING_SHIFT_PX = 0.25  # OpenCV reports keypoints this far right of and below their place


def root_sift(descriptors: Array) -> Array:
    """Square roots make Euclidean distance the Hellinger distance. The length is about 512."""
    shares = descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1)
    return np.minimum(512 * np.sqrt(shares) + 0.5, 255).astype(np.uint8)


def describe(frame: Frame, max_keypoints: int, attitude: Attitude | None = None) -> Keypoints:
    """Keypoints of the frame's first image, oriented by their gradients whatever the attitude."""
    full_size = np.array(frame.image.shape[::-1])
    shrink = min(math.sqrt(_WORKING_AREA_PX2 / frame.image.size), 1.0)
    size = np.round(full_size * shrink).astype(int)
    image = cv2.resize(frame.image, size.tolist(), interpolation=cv2.INTER_AREA)
    image = cv2.LUT(image, _BRIGHTEN)
    sift = cv2.SIFT.create(max_keypoints, 3, _MIN_CONTRAST, 10, _BLUR_SIGMA_PX)
    found, descriptors = sift.detectAndCompute(image, None)
    if not found:
        return Keypoints(frame.stamp_ns)
    table = np.array([(*keypoint.pt, keypoint.size, keypoint.angle) for keypoint in found])
    return Keypoints(
        frame.stamp_ns,
        pixels=(table[:, :2] - _DOUBLING_SHIFT_PX + 0.5) * full_size / size - 0.5,
        scales=np.maximum(table[:, 2] / shrink / _SIZES_A_SCALE, 1.0),
        angles=np.radians(table[:, 3]),
        descriptors=root_sift(descriptors),
        track_ids=np.full(len(table), -1),
    )
