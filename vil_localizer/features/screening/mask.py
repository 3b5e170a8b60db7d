"""Parts of the image that are left out."""

import logging
from pathlib import Path

import cv2
import numpy as np

from ..._base import Array
from ...errors import ConfigError
from ...geometry import Camera

_BLACK = 16  # a JPEG's black is not quite 0
_MARGIN_PX = 10  # half of a track's window
_PAINT_SHRINK = 8
_COVER_SAMPLES = 96


def read_mask(setting: str, path: str, camera: Camera) -> Array:
    """True where the user's image is black."""
    try:
        data = np.frombuffer(Path(path).expanduser().read_bytes(), np.uint8)
    except OSError as error:
        raise ConfigError(f"{setting}: {path}: cannot be read ({error.strerror})") from None
    image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE) if len(data) else None
    if image is None:
        raise ConfigError(f"{setting}: {path}: is not an image; save it as a PNG")
    if image.shape != (camera.height, camera.width):
        raise ConfigError(
            f"{setting}: {path}: is {image.shape[1]}x{image.shape[0]} but the camera's images are "
            f"{camera.width}x{camera.height}; paint it over one of them"
        )
    is_black = image < (_BLACK if image.max() > _BLACK else 1)  # a script may write 0 and 1
    if not Mask(is_black).is_free.any():
        raise ConfigError(
            f"{setting}: {path}: leaves nothing; only what is to be left out is black"
        )
    if (share := is_black.mean()) > 0.5:
        logging.getLogger(__name__).warning(
            "%s: %s is %.0f%% black, and black is left out; is it inverted?",
            setting,
            path,
            100 * share,
        )
    return is_black


class Mask:
    """`is_free` is where features may lie: outside the hidden part, and clear of its edge."""

    def __init__(self, is_hidden: Array) -> None:
        self._hidden = is_hidden.astype(np.uint8)
        self.share = cv2.countNonZero(self._hidden) / is_hidden.size
        self.is_free = cv2.dilate(self._hidden, np.ones((2 * _MARGIN_PX + 1,) * 2, np.uint8)) == 0
        hidden = (~self.is_free[::_PAINT_SHRINK, ::_PAINT_SHRINK]).astype(np.uint8)
        labels = cv2.distanceTransformWithLabels(
            hidden, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
        )[1]
        self._nearest_free = np.append(0, np.flatnonzero(hidden == 0))[labels]

    def allows(self, pixels: Array) -> Array:
        limits = np.array(self.is_free.shape[::-1]) - 1
        columns, rows = np.clip(np.nan_to_num(pixels).round().astype(int), 0, limits).T
        return self.is_free[rows, columns]

    def painted_over(self, image: Array) -> Array:
        """The hidden part continues its surroundings smoothly.

        Left in, or painted one grey, it would hold back the flow on the pyramid's coarse levels,
        and take its share of the keypoints.
        """
        small = cv2.blur(image, (_PAINT_SHRINK + 1,) * 2)[::_PAINT_SHRINK, ::_PAINT_SHRINK]
        paint = cv2.blur(small.ravel()[self._nearest_free], (5, 5))
        return cv2.copyTo(cv2.resize(paint, image.shape[::-1]), self._hidden, image.copy())


def uncovered_pixels(camera: Camera) -> Array | None:
    """Where the lens model gives no bearing; None if it covers the image."""
    size = camera.width, camera.height
    columns, rows = (np.linspace(0, side - 1, _COVER_SAMPLES) for side in size)
    grid = np.stack(np.meshgrid(columns, rows), axis=-1)
    is_covered = camera.covers(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    return None if is_covered.all() else cv2.resize(255 * is_covered.astype(np.uint8), size) < 255
