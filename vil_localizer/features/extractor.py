"""The features stage: tracks on every frame, and keypoints on keyframes."""

from collections import Counter, deque
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base import NS_PER_S
from ..config import Config
from ..errors import InputError
from ..geometry import Rig, merge_collinear, warm_up_lenses
from ..messages import Frame, Keypoints, Needs, Prediction, Tracks
from .attitude import Attitude
from .corners import nearest_corners
from .describer import Describer, allowed_by, describe, describe_for_any_map, describer_for
from .lsd import detect_with_lsd
from .optical_flow import build_pyramid, flow
from .pacing import Pacing
from .screening import Repeats, Screen, ViewBreaks, learners_for
from .segments import SegmentDetector, SegmentExtractor
from .tracker import Tracker

_REPEATS, _RIGHT_REPEATS = "images repeated", "right images repeated"
_DOTTED, _MASKED = "images with projector dots", "images with a fixed part"
_REMEMBERED_PREDICTIONS, _GRAVITY_LIFE_NS = 10, 600_000_000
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
    """`needs` says what to extract from keyframes; `counts` and `notes`, what was left out.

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
        self._repeats, self._learners = Repeats(), learners_for(self._rig, config)
        self._tracks, self._steps = Tracks(0), 1
        self.counts: Counter[str] = Counter()
        self._largest_share = 0.0
        self.needs = Needs()
        self._predictions: deque[Prediction] = deque(maxlen=_REMEMBERED_PREDICTIONS)
        self._keyframe_stamp_ns: int | None = None
        self._is_urgent = self._view_is_new = False

    @property
    def needs(self) -> Needs:
        return self._needs

    @needs.setter
    def needs(self, needs: Needs) -> None:
        self._describer: Describer = describe_for_any_map
        if needs.map_id and needs.keypoints:
            self._describer = describer_for(needs.descriptor, needs.network)
        self._needs = needs

    @staticmethod
    def warm_up(needs: Needs | None = None) -> None:
        """Load the compiled code now, rather than in a run: all of it, or what one map needs."""
        if needs is None or needs.keypoints:
            describe(Frame(0, np.random.default_rng(0).integers(0, 256, (32, 32), np.uint8)), 4)
        if needs is None or needs.segments:
            detect_with_lsd(np.zeros((2, 2), np.uint8))
            merge_collinear(np.eye(2)[None], 1, 1, 1)
        warm_up_lenses()
        pyramid = build_pyramid(np.zeros((32, 32), np.uint8))
        flow(pyramid, pyramid, *np.zeros((2, 1, 2), np.float32))

    @cached_property
    def _segments(self) -> SegmentExtractor:
        return SegmentExtractor(self._rig.lead, self._segment_detector)

    def track(self, frame: Frame) -> Tracks:
        check_image_sizes(frame, self._rig)
        if len(self._rig.cameras) == 1:
            frame = replace(frame, right_image=None)
        self._repeats.observe(frame, self._breaks.is_broken)
        if self._repeats.is_repeat:
            self.counts[_REPEATS] += 1
            self._steps += 1
            return replace(self._tracks, stamp_ns=frame.stamp_ns, is_keyframe=False, is_repeat=True)
        if self._repeats.is_right_stale:
            self.counts[_RIGHT_REPEATS] += 1
            frame = replace(frame, right_image=None)
        left = self._learners[0]
        left.before_tracking(frame.image)
        self._tracker.track(frame.image, left.screen, self._steps)
        self._tracks, self._steps = self._tracks_of(frame), 1
        left.after_tracking(frame.stamp_ns, frame.image, self._tracker.ids, self._tracker.pixels)
        if left.screen.glare is not None:
            self.counts[_DOTTED] += 1
        if share := left.fixed_share:
            self.counts[_MASKED] += 1
            self._largest_share = max(self._largest_share, share)
        return self._tracks

    @property
    def was_repeat(self) -> bool:
        """Of the last frame."""
        return self._repeats.is_repeat

    @property
    def screen(self) -> Screen:
        """What is now left out of the first camera's images."""
        return self._learners[0].screen

    @property
    def notes(self) -> list[str]:
        """What has been noticed so far, in words."""
        texts = {
            _REPEATS: "the camera's driver sent {} image(s) again under a new stamp; left out",
            _RIGHT_REPEATS: "the right camera repeated {} image(s); the left was used alone",
            _DOTTED: "a projector's dots were removed from {} image(s); switch it off if you can",
            _MASKED: f"up to {self._largest_share:.0%} of the view moved with the camera, and was "
            "left out of {} image(s); set mask to leave it out from the start",
        }
        return [text.format(self.counts[name]) for name, text in texts.items() if self.counts[name]]

    def _tracks_of(self, frame: Frame) -> Tracks:
        tracker = self._tracker
        self._breaks.observe(tracker.ids)
        pixels, count = tracker.pixels, len(tracker.ids)
        tracks = Tracks(
            frame.stamp_ns, self._takes_keyframe(frame), tracker.ids, pixels.astype(np.float64)
        )
        if frame.right_image is None:
            return replace(tracks, right_pixels=np.full(pixels.shape, np.nan))
        if tracks.is_keyframe and self.needs.landmarks:
            pixels = np.vstack([pixels, tracker.extra_corners()])
        # Both cameras see the projector, and flow needs their images treated alike.
        screen = replace(self._learners[1].screen, glare=self.screen.glare)
        right = tracker.find_in_right(frame.right_image, screen, pixels)
        pairs = np.stack([pixels[count:], right[count:]], axis=1)
        return replace(
            tracks, right_pixels=right[:count], stereo_pairs=pairs[np.isfinite(right[count:, 0])]
        )

    def on_prediction(self, prediction: Prediction) -> None:
        """Hear where down is, and how sure the fuser is, to ask the map only when it helps."""
        self._predictions.append(prediction)
        self._pacing.observe(prediction)

    def should_describe(self, tracks: Tracks) -> bool:
        """Ask once for each frame."""
        if tracks.is_keyframe and self._view_is_new:  # whatever was predicted of the old one
            self._view_is_new = False
            self._pacing.hurry()
        return tracks.is_keyframe and self._pacing.takes_turn(self.needs)

    def describe(self, frame: Frame, tracks: Tracks) -> Keypoints:
        """Best called after `on_prediction` for this frame, whose gravity orients keypoints."""
        screen, attitude = self.screen, self._attitude_at(frame.stamp_ns)
        image = screen.for_describing(frame.image)
        keypoints = (
            allowed_by(
                screen,
                self._describer(Frame(frame.stamp_ns, image), self._config.max_keypoints, attitude),
            )
            if self.needs.keypoints
            else Keypoints(frame.stamp_ns)
        )
        if self.needs.segments and self._pacing.wants_segments:
            keypoints = replace(
                keypoints,
                segments=self._segments.extract(image, self.needs.segment_descriptors, screen.mask),
            )
        if len(tracks.ids) == 0 or len(keypoints.pixels) == 0:
            return keypoints
        nearest = nearest_corners(keypoints.pixels, tracks.pixels)
        distances = np.hypot(*(keypoints.pixels - tracks.pixels[nearest]).T)
        track_ids = np.where(distances <= _COINCIDENT_PX, tracks.ids[nearest], -1)
        return replace(keypoints, track_ids=track_ids)

    def _attitude_at(self, stamp_ns: int) -> Attitude | None:
        heard = tuple(self._predictions)  # live, another thread adds to them
        nearest = min(heard, key=lambda each: abs(each.stamp_ns - stamp_ns), default=Prediction())
        if abs(nearest.stamp_ns - stamp_ns) > _GRAVITY_LIFE_NS or np.isnan(nearest.gravity).any():
            return None
        return Attitude(self._rig.lead, nearest.gravity)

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
