"""The features stage: tracks on every frame, and keypoints on keyframes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._types import NS_PER_S
from .._view_breaks import ViewBreaks
from ..config import Config
from ..errors import InputError
from ..geometry import Rig, merge_collinear
from ..messages import Frame, Keypoints, Needs, Prediction, Tracks
from .corners import nearest_corners
from .describer import describe
from .optical_flow import build_pyramid, flow
from .pacing import Pacing
from .segments import SegmentDetector, SegmentExtractor, detect_with_lsd
from .tracker import Tracker

_COINCIDENT_PX = 4.0
_STAMP_JITTER_NS = 5_000_000
_URGENT_INTERVAL_NS = 90_000_000


def check_image_sizes(frame: Frame, rig: Rig) -> None:
    for image, camera in zip((frame.image, frame.right_image), rig.cameras, strict=False):
        if image is not None and image.shape != (camera.height, camera.width):
            raise InputError(
                f"an image is {image.shape[1]}x{image.shape[0]} but the calibration is for "
                f"{camera.width}x{camera.height}; use the calibration of this camera and mode"
            )


class FeatureExtractor:
    """`needs` says what to extract from keyframes.

    `segment_detector` takes an undistorted image, and returns (n, 2, 2) ends in its pixels.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config,
        segment_detector: SegmentDetector = detect_with_lsd,
        first_track_id: int = 0,
    ) -> None:
        self._segment_detector = segment_detector
        self._rig, self._config = rig.in_use(config.use_stereo), config
        self._tracker = Tracker(self._rig, config.max_tracks, first_track_id)
        self._breaks, self._pacing = ViewBreaks(), Pacing()
        self.needs = Needs()
        self._keyframe_stamp_ns: int | None = None
        self._is_urgent = self._view_is_new = False

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        merge_collinear(np.eye(2)[None], 1, 1, 1)
        pyramid = build_pyramid(np.zeros((32, 32), np.uint8))
        flow(pyramid, pyramid, *np.zeros((2, 1, 2), np.float32))

    @cached_property
    def _segments(self) -> SegmentExtractor:
        return SegmentExtractor(self._rig.cameras[0], self._segment_detector)

    def track(self, frame: Frame) -> Tracks:
        check_image_sizes(frame, self._rig)
        tracker = self._tracker
        tracker.track(frame.image)
        self._breaks.observe(tracker.ids)
        pixels, count = tracker.pixels, len(tracker.ids)
        tracks = Tracks(
            frame.stamp_ns, self._takes_keyframe(frame), tracker.ids, pixels.astype(np.float64)
        )
        if frame.right_image is None or len(self._rig.cameras) == 1:
            return replace(tracks, right_pixels=np.full(pixels.shape, np.nan))
        if tracks.is_keyframe and self.needs.landmarks:
            pixels = np.vstack([pixels, tracker.extra_corners()])
        right = tracker.find_in_right(frame.right_image, pixels)
        pairs = np.stack([pixels[count:], right[count:]], axis=1)
        return replace(
            tracks, right_pixels=right[:count], stereo_pairs=pairs[np.isfinite(right[count:, 0])]
        )

    def on_prediction(self, prediction: Prediction) -> None:
        """Hear how sure the fuser is, so that the map is asked only as often as it helps."""
        self._pacing.observe(prediction)

    def should_describe(self, tracks: Tracks) -> bool:
        """Ask once for each frame."""
        if tracks.is_keyframe and self._view_is_new:  # whatever was predicted of the old one
            self._view_is_new = False
            self._pacing.hurry()
        return tracks.is_keyframe and self._pacing.takes_turn(self.needs)

    def describe(self, frame: Frame, tracks: Tracks) -> Keypoints:
        """Slower than `track`, so that a caller can pass the tracks on first."""
        keypoints = (
            describe(frame, self._config.max_keypoints)
            if self.needs.keypoints
            else Keypoints(frame.stamp_ns)
        )
        if self.needs.segments and self._pacing.wants_segments:
            keypoints = replace(
                keypoints,
                segments=self._segments.extract(frame.image, self.needs.segment_descriptors),
            )
        if len(tracks.ids) == 0 or len(keypoints.pixels) == 0:
            return keypoints
        nearest = nearest_corners(keypoints.pixels, tracks.pixels)
        distances = np.hypot(*(keypoints.pixels - tracks.pixels[nearest]).T)
        track_ids = np.where(distances <= _COINCIDENT_PX, tracks.ids[nearest], -1)
        return replace(keypoints, track_ids=track_ids)

    def _takes_keyframe(self, frame: Frame) -> bool:
        interval_ns = self._config.keyframe_interval_s * NS_PER_S - _STAMP_JITTER_NS
        self._view_is_new |= self._breaks.is_new_view
        self._is_urgent |= self._breaks.has_recovered
        if self._is_urgent:  # the fuser withholds its pose until the map has answered
            interval_ns = min(interval_ns, _URGENT_INTERVAL_NS)
        last = self._keyframe_stamp_ns
        if last is not None and 0 <= frame.stamp_ns - last < interval_ns:
            return False
        self._keyframe_stamp_ns, self._is_urgent = frame.stamp_ns, False
        return True
