"""Random grey textures with detail at many scales."""

import cv2
import numpy as np

from .._base import Array

_SHAPES_A_MEGAPIXEL = 1500


def _clouds(rng: np.random.Generator, width: int, height: int, grain: float) -> Array:
    coarse = rng.normal(size=(int(height / grain) + 2, int(width / grain) + 2)).astype(np.float32)
    return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)


def random_texture(rng: np.random.Generator, width: int, height: int, detail: float = 1.0) -> Array:
    """Overlapping shapes over mottled paint. With `detail` near zero it is a bare wall."""
    paint = np.full((height, width), rng.integers(70, 190), np.uint8)
    count = rng.poisson(detail * _SHAPES_A_MEGAPIXEL * width * height / 1e6)
    for size in np.sort(np.minimum(5 / rng.uniform(0.02, 1, count) ** 0.7, 80))[::-1]:
        centre, grey = rng.uniform([0, 0], [width, height]), int(rng.integers(15, 240))
        if rng.uniform() < 0.3:
            axes = (size * rng.uniform(0.4, 1.2, 2)).tolist()
            cv2.ellipse(paint, (centre.tolist(), axes, rng.uniform(0, 180)), grey, -1, cv2.LINE_AA)
        else:
            corners = cv2.convexHull((centre + size * rng.uniform(-1, 1, (5, 2))).astype(np.int32))
            cv2.fillConvexPoly(paint, corners, grey, cv2.LINE_AA)
    mottle = sum(
        gain * _clouds(rng, width, height, grain) for grain, gain in ((50, 12), (12, 6), (3, 4))
    )
    return np.clip(paint + min(detail, 1.0) * mottle, 0, 255).astype(np.uint8)
