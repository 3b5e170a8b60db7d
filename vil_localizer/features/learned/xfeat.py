"""XFeat's keypoints. The network knows neither roll nor much of scale, so it gets a pyramid of
images that are turned upright."""

import math
from typing import Any

import cv2
import numpy as np

from ..._base import Array
from ...messages import Frame, Keypoints
from ..attitude import LEVEL, Attitude, every_roll, to_bytes
from .network import CELL_PX, SIZE_STEP_PX, Network

_AREAS_PX2 = (200_000, 70_000)
_PLACED_TO_PX = 1.25  # of a level
_MIN_CHANCE, _SUPPRESSED_PX = 0.05, 5
_CLIP_LIMIT, _EQUALIZED_TILES = 3.0, (5, 5)
_BRIGHTEN = np.round(255 * (np.arange(256) / 255) ** 0.6).astype(np.uint8)
_HARMLESS_ROLL = math.radians(6)
_ROLLS = 8
_UNRELATED_COSINE = 0.42  # the network's descriptors share a large mean
_STEEP_DEG = 60.0  # beyond it, down says little of how the image is turned


def _sampled(cells: Array, pixels: Array) -> Array:
    """Bilinear, between the centres of (rows, columns, channels) cells."""
    last = np.array(cells.shape[1::-1]) - 1
    places = np.clip((pixels + 0.5) / CELL_PX - 0.5, 0, last)
    low = np.minimum(places.astype(int), last - 1)
    (x, y), (u, v) = low.T, (places - low).astype(np.float32).T[:, :, None]
    top, bottom = (cells[row, x] * (1 - u) + cells[row, x + 1] * u for row in (y, y + 1))
    return top * (1 - v) + bottom * v


def _peaks(heat: Array) -> tuple[Array, Array]:
    """Local maxima, each at the centroid of its nine pixels, and their heights."""
    highest = cv2.dilate(heat, np.ones((_SUPPRESSED_PX, _SUPPRESSED_PX), np.uint8))
    rows, columns = np.nonzero(((heat == highest) & (heat > _MIN_CHANCE))[1:-1, 1:-1])
    down, right = np.divmod(np.arange(9), 3)
    around = heat[rows[:, None] + down, columns[:, None] + right]
    centroids = around @ np.column_stack([right, down]) / around.sum(axis=1, keepdims=True)
    return np.column_stack([columns, rows]) + centroids, around[:, 4]


def _upright(image: Array, area_px2: float, roll: float) -> tuple[Array, Array]:
    """The image as the network takes it, and the (2, 3) map from its pixels to the original's."""
    quarters = round((roll - LEVEL) / (math.pi / 2))
    rest = roll - LEVEL - quarters * math.pi / 2
    full_size = np.array(image.shape[::-1])
    steps = np.round(full_size * math.sqrt(area_px2 / image.size) / SIZE_STEP_PX)
    size = SIZE_STEP_PX * np.maximum(steps, 1).astype(int)
    small = cv2.resize(image, size.tolist(), interpolation=cv2.INTER_AREA)
    small = cv2.createCLAHE(_CLIP_LIMIT, _EQUALIZED_TILES).apply(cv2.LUT(small, _BRIGHTEN))
    turn = quarters * math.pi / 2 + rest * (abs(rest) > _HARMLESS_ROLL)
    R = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
    turned_size = size[::-1] if quarters % 2 else size
    to_small = np.column_stack([R, (size - 1) / 2 - R @ (turned_size - 1) / 2])
    if turn:
        flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        small = cv2.warpAffine(small, to_small, turned_size.tolist(), None, flags, border)
    enlargement = (full_size / size)[:, None]
    return small, enlargement * to_small + (enlargement - 1) / 2 * [0, 0, 1]


class XFeat:
    """A describer. It can be sent to another process, which builds its own network."""

    def __init__(self, weights: Array) -> None:
        self._weights, self._network = weights, Network(weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return XFeat, (self._weights,)

    def __call__(
        self, frame: Frame, max_keypoints: int, attitude: Attitude | None = None
    ) -> Keypoints:
        """With no attitude, once for each guess at the roll."""
        is_known = attitude is not None and attitude.steepness_deg < _STEEP_DEG
        rolls = [attitude.roll] if attitude and is_known else every_roll(_ROLLS).tolist()
        sides, parts = np.sqrt(_AREAS_PX2), []
        for guess, roll in enumerate(rolls):
            for area, share in zip(_AREAS_PX2, sides / sides.sum(), strict=True):
                found = self._level(frame.image, area, roll, int(share * max_keypoints))
                count = len(found[0])
                parts.append((*found, np.full(count, roll), np.full(count, guess, np.uint8)))
        pixels, scales, descriptors, angles, guesses = map(np.concatenate, zip(*parts, strict=True))
        return Keypoints(
            frame.stamp_ns,
            pixels,
            scales,
            angles,
            descriptors,
            np.full(len(pixels), -1),
            guesses=guesses[:0] if is_known else guesses,
        )

    def _level(
        self, image: Array, area_px2: float, roll: float, count: int
    ) -> tuple[Array, Array, Array]:
        """Pixels, scales and descriptors."""
        small, to_image = _upright(image, area_px2, roll)
        cells, reliability, heat = self._network(small)
        places, chances = _peaks(heat)
        pixels = places @ to_image[:, :2].T + to_image[:, 2]
        scores = chances * _sampled(reliability[:, :, None], places)[:, 0]
        inside = ((pixels >= 0) & (pixels <= np.array(image.shape[::-1]) - 1)).all(axis=1)
        rows = np.flatnonzero(inside & (small.min() < small.max()))
        rows = rows[np.argsort(-scores[rows], kind="stable")[:count]]
        cells /= np.sqrt(np.einsum("ijk,ijk->ij", cells, cells))[:, :, None] + 1e-12
        scale = max(_PLACED_TO_PX * math.sqrt(image.size / small.size), 1.0)
        descriptors = to_bytes(_sampled(cells, places[rows]), _UNRELATED_COSINE)
        return pixels[rows], np.full(len(rows), scale), descriptors
