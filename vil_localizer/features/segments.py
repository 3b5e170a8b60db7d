"""Long, merged, undistorted line segments."""

import math
from collections.abc import Callable

import cv2
import numpy as np

from .._base import Array
from ..geometry import Camera, lengths, merge_collinear
from ..messages import Segments
from .band_descriptor import describe_segments
from .lsd import detect_with_lsd
from .screening import Mask

# An undistorted 8-bit image to (n, 2, 2) segment ends in its pixels.
SegmentDetector = Callable[[Array], Array]


_WORKING_AREA_PX2 = 500 * 310
_WIDEST_VIEW = 1.4  # in normalized coordinates; a pinhole image of more is mostly stretch
_MIN_PIECE_PX = 6.0
_MIN_LENGTH_PX = 18.0
_MERGE_OFFSET_PX = 1.2
_MERGE_GAP_PX = 10.0
_MERGE_ANGLE_DEG = 5.0
_MAX_SEGMENTS = 120
_BORDER_PX = 3


class PinholeView:
    """Redraws a camera's images without distortion, at about a given area."""

    def __init__(self, camera: Camera, area_px2: float) -> None:
        self._low, high = np.clip(camera.view_bounds, -_WIDEST_VIEW, _WIDEST_VIEW)
        self.focal_px = min(math.sqrt(area_px2 / np.prod(high - self._low)), camera.focal_px)
        width, height = ((high - self._low) * self.focal_px).astype(int)
        grid = np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1)
        sources = camera.to_pixels(self.to_normalized(grid).reshape(-1, 2)).reshape(grid.shape)
        self._maps = cv2.convertMaps(
            sources[..., 0].astype(np.float32), sources[..., 1].astype(np.float32), cv2.CV_16SC2
        )
        limits = np.array([camera.width, camera.height]) - 1 - _BORDER_PX
        self.is_real = ((sources >= _BORDER_PX) & (sources <= limits)).all(axis=2)
        self._blur_px = 0.55 * camera.focal_px / self.focal_px

    def redraw(self, image: Array) -> Array:
        smooth = cv2.GaussianBlur(image, (0, 0), self._blur_px)
        return cv2.remap(smooth, self._maps[0], self._maps[1], cv2.INTER_LINEAR)

    def to_normalized(self, pixels: Array) -> Array:
        return pixels / self.focal_px + self._low

    def to_pixels(self, normalized: Array) -> Array:
        return (normalized - self._low) * self.focal_px


class SegmentExtractor:
    def __init__(self, camera: Camera, detector: SegmentDetector = detect_with_lsd) -> None:
        self._view, self._detector = PinholeView(camera, _WORKING_AREA_PX2), detector
        self._camera = camera

    def extract(self, image: Array, with_descriptors: bool, mask: Mask | None = None) -> Segments:
        flat = self._view.redraw(image)
        pieces = np.asarray(self._detector(flat), np.float64).reshape(-1, 2, 2)
        # The rim of the redrawn image is an edge too, but not one of the scene.
        limits = np.array(flat.shape[::-1]) - 1
        x, y = np.clip(pieces.mean(axis=1).round().astype(int), 0, limits).T
        pieces = pieces[self._view.is_real[y, x] & (lengths(pieces) >= _MIN_PIECE_PX)]
        if mask and len(pieces):
            middles = self._view.to_normalized(pieces.mean(axis=1))
            pieces = pieces[mask.allows(self._camera.to_pixels(middles))]
        merged = merge_collinear(pieces, _MERGE_OFFSET_PX, _MERGE_GAP_PX, _MERGE_ANGLE_DEG)
        merged = merged[np.argsort(-lengths(merged), kind="stable")[:_MAX_SEGMENTS]]
        merged = merged[lengths(merged) >= _MIN_LENGTH_PX]
        if not with_descriptors:
            return Segments(self._view.to_normalized(merged))
        merged, descriptors = describe_segments(flat, merged)
        return Segments(self._view.to_normalized(merged), descriptors)
