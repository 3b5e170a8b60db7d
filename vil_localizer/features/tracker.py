"""KLT tracks from frame to frame, and from the left image to the right."""

import cv2
import numpy as np

from .._base import Array
from ..geometry import MAX_IMAGE_SIDE, Rig, cross_rows, invert
from .corners import nearest_corners, spread_corners
from .optical_flow import Pyramid, build_pyramid, flow, unpadded
from .screening import Screen

_MAX_ROUND_TRIP_PX = 0.5
_MAX_EPIPOLAR_PX = 2.0
_BORDER_PX = 5
_REFILL_BELOW = 0.85
_REFILL_URGENTLY_BELOW = 0.6
_FRAMES_BETWEEN_REFILLS = 4
_CORNER_QUALITY = 0.01
_EXTRA_CORNERS, _EXTRA_CORNER_QUALITY = 500, 0.002


def _pyramid(image: Array) -> Pyramid:
    # Equalizing hides changes of exposure, and brings out corners in dark scenes.
    return build_pyramid(cv2.equalizeHist(image))


def _follow(source: Pyramid, target: Pyramid, starts: Array, guesses: Array) -> tuple[Array, Array]:
    """Where each corner went, and whether tracking it back returns it to its start."""
    ends, round_trips = flow(source, target, starts, np.ascontiguousarray(guesses, np.float32))
    (x, y), (height, width) = ends.T, unpadded(target[0]).shape
    inside = np.minimum(np.minimum(x, width - 1 - x), np.minimum(y, height - 1 - y)) >= _BORDER_PX
    return ends, inside & (round_trips < _MAX_ROUND_TRIP_PX)


class Tracker:
    """After `track`, `ids` (increasing) and `pixels` describe the live tracks."""

    def __init__(self, rig: Rig, max_tracks: int, first_id: int = 0) -> None:
        self._rig, self._max_tracks = rig, max_tracks
        camera = rig.lead
        self._spacing_px = max(int(0.4 * np.sqrt(camera.width * camera.height / max_tracks)), 5)
        self._image: Pyramid | None = None
        self._raw, self._screen = np.empty((0, 0), np.uint8), Screen()
        self._next_id = first_id
        self._frames_since_refill = 0
        self.ids = np.empty(0, np.int64)
        self.pixels = np.empty((0, 2), np.float32)
        self._motion: Array = np.empty((0, 2), np.float32)

    def track(self, image: Array, screen: Screen, steps: int = 1) -> None:
        """`steps` is how many frames have passed since the last image."""
        pyramid = _pyramid(screen.for_tracking(image))
        if self._image is not None:
            if not screen.tracks_like(self._screen):  # flow needs both images treated alike
                self._image = _pyramid(screen.for_tracking(self._raw))
            guesses = self.pixels + steps * self._motion
            ends, alive = _follow(self._image, pyramid, self.pixels, guesses)
            alive &= screen.allows(ends)
            self._motion = (ends - self.pixels)[alive] / steps
            self.ids, self.pixels = self.ids[alive], ends[alive]
        self._image, self._raw, self._screen = pyramid, image.copy(), screen
        self._frames_since_refill += 1
        rested = self._frames_since_refill >= _FRAMES_BETWEEN_REFILLS
        if len(self.ids) < self._max_tracks * (_REFILL_BELOW if rested else _REFILL_URGENTLY_BELOW):
            self._refill(unpadded(pyramid[1]))

    def find_in_right(self, right_image: Array, screen: Screen, pixels: Array) -> Array:
        """Where corners of the latest image are in the right one; NaN where they are not found."""
        assert self._image is not None
        left, right = self._rig.cameras
        T_right_left = invert(right.T_imu_camera) @ left.T_imu_camera
        rays = left.to_bearings(pixels) @ T_right_left[:3, :3].T
        at_infinity = right.project(rays).clip(-MAX_IMAGE_SIDE, 2 * MAX_IMAGE_SIDE)
        target = _pyramid(screen.for_tracking(right_image))
        ends, found = _follow(self._image, target, pixels, at_infinity)
        found &= screen.allows(ends)
        normals = cross_rows(T_right_left[:3, 3], rays)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
        off_plane = np.abs((normals * right.to_bearings(ends)).sum(axis=1))
        found &= off_plane * right.focal_px < _MAX_EPIPOLAR_PX
        return np.where(found[:, None], ends.astype(np.float64), np.nan)

    def extra_corners(self) -> Array:
        """More corners of the latest image, which are not tracked."""
        assert self._image is not None
        return spread_corners(
            unpadded(self._image[1]),
            self.pixels,
            _EXTRA_CORNERS,
            self._spacing_px // 2,
            _EXTRA_CORNER_QUALITY,
            self._is_free,
        )

    @property
    def _is_free(self) -> Array | None:
        return self._screen.mask.is_free if self._screen.mask else None

    def _refill(self, half_size: Array) -> None:
        self._frames_since_refill = 0
        corners = spread_corners(
            half_size,
            self.pixels,
            self._max_tracks - len(self.ids),
            self._spacing_px,
            _CORNER_QUALITY,
            self._is_free,
        )
        motion = np.zeros_like(corners)
        if len(self.ids) and len(corners):  # a new corner will move as its nearest neighbour does
            motion = self._motion[nearest_corners(corners, self.pixels)]
        self._motion = np.vstack([self._motion, motion])
        self.pixels = np.vstack([self.pixels, corners])
        self.ids = np.concatenate([self.ids, self._next_id + np.arange(len(corners))])
        self._next_id += len(corners)
