"""The features stage: tracks on every frame, and keypoints on keyframes."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from .._types import NS_PER_S
from ..config import Config
from ..errors import InputError
from ..geometry import Rig
from ..messages import Frame, Keypoints, Tracks
from ._describer import describe
from ._tracker import Tracker

_COINCIDENT_PX = 4.0
_STAMP_JITTER_NS = 5_000_000


def check_image_sizes(frame: Frame, rig: Rig) -> None:
    for image, camera in zip((frame.image, frame.right_image), rig.cameras, strict=False):
        if image is not None and image.shape != (camera.height, camera.width):
            raise InputError(
                f"an image is {image.shape[1]}x{image.shape[0]} but the calibration is for "
                f"{camera.width}x{camera.height}; use the calibration of this camera and mode"
            )


class FeatureExtractor:
    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig, self._config = rig if config.use_stereo else rig.mono(), config
        self._tracker = Tracker(self._rig, config.max_tracks)
        self._keyframe_stamp_ns: int | None = None

    def track(self, frame: Frame) -> Tracks:
        check_image_sizes(frame, self._rig)
        tracker = self._tracker
        tracker.track(frame.image)
        if frame.right_image is not None and len(self._rig.cameras) > 1:
            right_pixels = tracker.find_in_right(frame.right_image)
        else:
            right_pixels = np.full(tracker.pixels.shape, np.nan)
        pixels = tracker.pixels.astype(np.float64)
        return Tracks(
            frame.stamp_ns, self._takes_keyframe(frame), tracker.ids, pixels, right_pixels
        )

    def describe(self, frame: Frame, tracks: Tracks) -> Keypoints:
        """Slower than `track`, so that a caller can pass the tracks on first."""
        keypoints = describe(frame, self._config.max_keypoints)
        if len(tracks.ids) == 0 or len(keypoints.pixels) == 0:
            return keypoints
        distances, nearest = cKDTree(tracks.pixels).query(keypoints.pixels)
        track_ids = np.where(distances <= _COINCIDENT_PX, tracks.ids[nearest], -1)
        return replace(keypoints, track_ids=track_ids)

    def _takes_keyframe(self, frame: Frame) -> bool:
        interval_ns = self._config.keyframe_interval_s * NS_PER_S - _STAMP_JITTER_NS
        last = self._keyframe_stamp_ns
        if last is not None and 0 <= frame.stamp_ns - last < interval_ns:
            return False
        self._keyframe_stamp_ns = frame.stamp_ns
        return True
