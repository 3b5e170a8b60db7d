"""Which way is down in an image, and how descriptors become bytes."""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array
from ..geometry import Camera

LEVEL = math.pi / 2  # the direction of down in an upright image
# Unrelated descriptors of every kind lie about this far apart, so that one set of limits serves.
_UNRELATED_DISTANCE = 495.0


class Attitude(NamedTuple):
    camera: Camera
    gravity: Array  # unit vector pointing down, in the camera frame

    @property
    def roll(self) -> float:
        """The direction of down at the image's centre."""
        return math.atan2(self.gravity[1], self.gravity[0])

    @property
    def steepness_deg(self) -> float:
        """How far above or below the horizon the camera looks."""
        return math.degrees(math.asin(min(abs(self.gravity[2]), 1.0)))

    def down_at(self, pixels: Array) -> Array:
        """The direction in which a thing at each pixel would fall."""
        return self.camera.down_at(pixels, self.gravity)


def every_roll(count: int) -> Array:
    """Evenly spread guesses at the direction of down, the upright image's first."""
    return LEVEL + np.arange(count) * (2 * math.pi / count)


def to_bytes(descriptors: Array, unrelated_cosine: float = 0.0) -> Array:
    """Rows of signed values, at one length, with zero at 128."""
    length = round(_UNRELATED_DISTANCE / math.sqrt(2 - 2 * unrelated_cosine))
    lengths = np.sqrt(np.einsum("ij,ij->i", descriptors, descriptors))[:, None]
    scaled = descriptors * (length / np.maximum(lengths, 1e-12))
    return np.clip(scaled + 128.5, 0, 255).astype(np.uint8)
