"""The picture of what the tracker sees."""

import cv2
import numpy as np

from .._types import Array
from ..messages import Frame, Tracks

_MONO, _STEREO = (60, 220, 60), (255, 190, 40)


def draw_features(frame: Frame, tracks: Tracks) -> Array:
    """A BGR image with tracks in green, or in blue where both cameras see them."""
    picture = cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR)
    in_both = np.isfinite(tracks.right_pixels[:, 0])
    for pixel, stereo in zip(tracks.pixels.round().astype(int).tolist(), in_both, strict=True):
        cv2.circle(picture, pixel, 3, _STEREO if stereo else _MONO, -1)
    return picture
