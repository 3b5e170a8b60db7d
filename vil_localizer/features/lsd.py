"""Straight edges, by LSD's growing of regions (von Gioi et al. 2012), without its validation.

OpenCV's finds the same ones, but sorts every pixel and takes an arc tangent at every step.
"""

import math

import cv2
import numpy as np

from .._base import Array
from .._jit import kernel, light_kernel

_TOLERANCE = math.pi / 8
_COSINE2 = math.cos(_TOLERANCE) ** 2
_LEAST_GRADIENT = 1.5 / math.sin(_TOLERANCE)  # 1.5 grey levels of noise turn it by the tolerance
_RANKS = 1023


@light_kernel
def _grow(seed: int, along: Array, width: int, is_free: Array, region: Array) -> int:
    """Take neighbours whose edges run as the region's does, on average. Returns its size."""
    region[0], is_free[seed], size, done = seed, False, 1, 0
    x, y = along[seed, 0], along[seed, 1]
    while done < size:
        for middle in (region[done] - width, region[done], region[done] + width):
            for at in range(middle - 1, middle + 2):
                if is_free[at]:
                    agreement = x * along[at, 0] + y * along[at, 1]
                    if agreement * abs(agreement) >= _COSINE2 * (x * x + y * y):
                        region[size], is_free[at], size = at, False, size + 1
                        x, y = x + along[at, 0], y + along[at, 1]
        done += 1
    return size


@light_kernel
def _fit_ends(region: Array, weights: Array, along: Array, width: int, ends: Array) -> None:
    """The region's extent along its weighted principal axis."""
    mass = x = y = xx = xy = yy = heading_x = heading_y = 0.0
    for at in region:
        u, v, w = at % width, at // width, float(weights[at])
        mass, x, y = mass + w, x + w * u, y + w * v
        xx, xy, yy = xx + w * u * u, xy + w * u * v, yy + w * v * v
        heading_x, heading_y = heading_x + along[at, 0], heading_y + along[at, 1]
    x, y = x / mass, y / mass
    angle = 0.5 * math.atan2(2 * (xy - mass * x * y), xx - yy - mass * (x * x - y * y))
    cos, sin = math.cos(angle), math.sin(angle)
    if cos * heading_x + sin * heading_y < 0:
        cos, sin = -cos, -sin
    low = high = 0.0
    for at in region:
        reach = (at % width - x) * cos + (at // width - y) * sin
        low, high = min(low, reach), max(high, reach)
    ends[0], ends[1], ends[2], ends[3] = (
        x + low * cos,
        y + low * sin,
        x + high * cos,
        y + high * sin,
    )


@kernel
def _segments(
    seeds: Array, weights: Array, along: Array, width: int, is_free: Array, least: int
) -> Array:
    ends, region, count = np.empty((len(seeds) // least + 1, 4)), np.empty_like(seeds), 0
    for seed in seeds:
        size = _grow(seed, along, width, is_free, region) if is_free[seed] else 0
        if size >= least:
            _fit_ends(region[:size], weights, along, width, ends[count])
            count += 1
    return ends[:count]


def detect_with_lsd(image: Array) -> Array:
    """(n, 2, 2) ends, in the pixels of an 8-bit image."""
    # Gradients lie between four pixels. The rim of zeros keeps regions inside.
    falling, rising = np.zeros((2, image.shape[0] + 1, image.shape[1] + 1), np.float32)
    np.subtract(image[1:, 1:], image[:-1, :-1], out=falling[1:-1, 1:-1], dtype=np.float32)
    np.subtract(image[:-1, 1:], image[1:, :-1], out=rising[1:-1, 1:-1], dtype=np.float32)
    by_x, by_y = (falling + rising) / 2, (falling - rising) / 2
    sizes = np.sqrt(by_x * by_x + by_y * by_y)
    inverse = 1 / np.maximum(sizes, _LEAST_GRADIENT)
    along, sizes = cv2.merge([-by_y * inverse, by_x * inverse]).reshape(-1, 2), sizes.ravel()
    is_free = sizes > _LEAST_GRADIENT
    seeds = np.flatnonzero(is_free)
    ranks = (sizes[seeds] * (_RANKS / max(sizes.max(), 1.0))).astype(np.int16)
    seeds = seeds[np.argsort(-ranks, kind="stable")]
    # So many aligned pixels would not be chance in any of the image's 11 N^2.5 rectangles.
    least = int(math.log(11 * max(image.size, 1) ** 2.5) / math.log(math.pi / _TOLERANCE))
    return _segments(seeds, sizes, along, falling.shape[1], is_free, least).reshape(-1, 2, 2) - 0.5
