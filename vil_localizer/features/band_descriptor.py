"""A line band descriptor (after Zhang and Koch 2013), which OpenCV has only in its contrib build.

Nine bands run beside a segment. Each gives the mean and the spread, over its rows, of the
gradient's four signed parts across and along the segment.
"""

import cv2
import numpy as np

from .._base import Array
from ..geometry import lengths, points_along

_BANDS, _BAND_ROWS, _SAMPLES = 9, 5, 24
_ROWS = np.arange(_BANDS * _BAND_ROWS) - (_BANDS * _BAND_ROWS - 1) / 2
_MEAN = np.full(_SAMPLES, 1 / _SAMPLES, np.float32)
_FALL_OFF = np.exp(-0.5 * (_ROWS / _ROWS[-1]) ** 2).astype(np.float32)
# A band also feels the rows of its neighbours, so that a small shift changes little.
_BAND_WEIGHTS = np.exp(
    -0.5 * ((_ROWS - _ROWS[_BAND_ROWS // 2 :: _BAND_ROWS, None]) / (0.6 * _BAND_ROWS)) ** 2
)
_BAND_WEIGHTS /= _BAND_WEIGHTS.sum(axis=1, keepdims=True)


def _unit_rows(values: Array) -> Array:
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-9)


def describe_segments(image: Array, segments: Array) -> tuple[Array, Array]:
    """The segments, turned so that the brighter side is always the same, and (n, 72) bytes."""
    if len(segments) == 0:
        return segments, np.empty((0, 8 * _BANDS), np.uint8)
    along = (segments[:, 1] - segments[:, 0]) / lengths(segments)[:, None]
    across = along[:, ::-1] * [-1, 1]
    centres = points_along(segments, ((np.arange(_SAMPLES) + 0.5) / _SAMPLES)[None])
    shape = len(segments), len(_ROWS), _SAMPLES
    x, y = (
        (np.outer(across[:, k], _ROWS)[:, :, None] + centres[:, None, :, k]).astype(np.float32)
        for k in range(2)
    )
    places = x.reshape(len(segments), -1), y.reshape(len(segments), -1)
    dx, dy = (
        cv2.remap(cv2.Sobel(image, cv2.CV_32F, *order), *places, cv2.INTER_LINEAR)
        for order in ((1, 0), (0, 1))
    )
    parts = [
        (dx * axis[:, :1] + dy * axis[:, 1:]).reshape(shape)
        for axis in (across.astype(np.float32), along.astype(np.float32))
    ]
    backward = parts[0][:, len(_ROWS) // 2].sum(axis=1) < 0
    for part in parts:
        part[backward] = -part[backward, ::-1]
    signed = [np.maximum(sign * part, 0) @ _MEAN for part in parts for sign in (1, -1)]
    rows = np.sqrt(np.stack(signed, axis=2)) * _FALL_OFF[:, None]  # the root tames strong edges
    means = _BAND_WEIGHTS @ rows
    spreads = np.sqrt(np.maximum(_BAND_WEIGHTS @ rows**2 - means**2, 0))
    halves = [_unit_rows(half.reshape(len(segments), -1)) for half in (means, spreads)]
    descriptors = np.minimum(512 * _unit_rows(np.hstack(halves)) + 0.5, 255).astype(np.uint8)
    return np.where(backward[:, None, None], segments[:, ::-1], segments), descriptors
