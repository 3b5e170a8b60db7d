"""The `features` node."""

import sys
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from std_msgs.msg import String

from ..errors import VilError
from ..features import CORNERS_OF_A_VIEW, FeatureExtractor
from ..formats import stamp_of
from ..formats.recordings import StereoPairer, image_from_message, is_side_by_side, split_eyes
from ..messages import Frame, Needs, Prediction, StoredFrame, Tracks
from . import topics
from .pictures import Pictures
from .plumbing import ERROR, OK, WARN, Health, SensorInput, StageNode, await_rig, encode

_PENDING_KEYFRAMES = 10
_SWITCH_INTERVAL_S = 0.0005  # a frame may wait this long for the describer, after each kernel


class FeaturesNode(StageNode):
    def __init__(self) -> None:
        super().__init__("features")
        self._rig, self._pairer = await_rig(self, asks_drivers=True), StereoPairer()
        # The fuser may still hold tracks of a predecessor, whose ids must not come again.
        self._extractor = FeatureExtractor(
            self._rig, self.config, first_track_id=time.time_ns() // 1000
        )
        self._is_side_by_side, self._failure = False, ""
        self.keep(topics.BOOKMARK, PointCloud2, topics.NEWEST_QUERIES)
        self.keep(topics.MAP_SWITCH, String, topics.LATCHED)
        self._extractor.warm_up()
        self._describer = ThreadPoolExecutor(1)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        self._descriptions: list[Future[None]] = []
        self._waiting: deque[tuple[Frame, Tracks]] = deque(maxlen=_PENDING_KEYFRAMES)
        self._frames = self._pairs = self._track_count = 0
        self._tracks = self.create_publisher(PointCloud2, topics.TRACKS, topics.EVERY_FRAME)
        self._keypoints = self.create_publisher(
            PointCloud2, topics.KEYPOINTS, topics.NEWEST_QUERIES
        )
        self._pictures = Pictures(self, self._rig.lead)
        self.listen(topics.NEEDS, Needs, self._on_needs, topics.LATCHED)
        self._predictions = self.listen(
            topics.PREDICTION, Prediction, self._on_prediction, topics.NEWEST_QUERIES
        )
        names, kinds = topics.image_topics(self.config), (Image, CompressedImage)
        self._inputs = [
            SensorInput(self, topic, kinds, topics.IMAGE_DEPTH, partial(self._on_image, index))
            for index, topic in enumerate(names[: len(self._rig.cameras)])
        ]

    def health(self) -> Health:
        figures = {
            "frames": self._frames,
            "stereo pairs": self._pairs,
            "tracks": self._track_count,
            **self._extractor.counts,
            "noticed": ". ".join(self._extractor.notes),
        }
        if self._failure:
            return ERROR, self._failure, figures
        if self._inputs[0].is_silent:
            return (
                ERROR,
                f"no images heard on {self._inputs[0].topic}; start the camera, or set image_topic",
                figures,
            )
        if self._inputs[-1].is_silent and not self._is_side_by_side:
            return WARN, f"no images heard on {self._inputs[-1].topic}; using one camera", figures
        if self._frames and self._track_count < CORNERS_OF_A_VIEW:
            return WARN, "few corners in view; is the lens covered, or the scene dark?", figures
        return OK, "tracking", figures

    def _on_image(self, index: int, message: Any) -> None:
        image = image_from_message(message, self._inputs[index].topic)
        stored = StoredFrame(stamp_of(message), lambda: image)
        if index == 0:
            self._is_side_by_side = is_side_by_side(image, self._rig)
        if self._is_side_by_side:
            frames = [split_eyes(stored)] if index == 0 else []
        else:
            frames = self._pairer.add(stored, index == 1) if len(self._inputs) > 1 else [stored]
        for frame in frames:
            self._on_frame(frame.load())

    def _on_needs(self, needs: Needs) -> None:
        try:
            self._extractor.needs, self._failure = needs, ""
        except VilError as error:  # the odometry goes on, and another map may be loaded
            self._extractor.needs = replace(needs, keypoints=False)
            self._failure = str(error)
            self.get_logger().error(self._failure)

    def _on_prediction(self, prediction: Prediction) -> None:
        """A keyframe waits for its gravity, as the map server would wait for this message."""
        self._extractor.on_prediction(prediction)
        if any(frame.stamp_ns == prediction.stamp_ns for frame, _ in self._waiting):
            while (keyframe := self._waiting.popleft())[0].stamp_ns != prediction.stamp_ns:
                pass
            self._describe_aside(*keyframe)

    def _describe_aside(self, frame: Frame, tracks: Tracks) -> None:
        """Describing may take longer than a frame, and the next frame must not wait for it."""
        unfinished = []
        for earlier in self._descriptions:
            if earlier.done():
                earlier.result()  # raises what the thread raised
            elif not earlier.cancel():  # one that has not begun gives way to the newest
                unfinished.append(earlier)
        self._descriptions = [*unfinished, self._describer.submit(self._describe, frame, tracks)]

    def _describe(self, frame: Frame, tracks: Tracks) -> None:
        keypoints = self._extractor.describe(frame, tracks)
        self._pictures.show_when_answered(frame, keypoints.segments)
        self._keypoints.publish(encode(keypoints))

    def _on_frame(self, frame: Frame) -> None:
        tracks = self._extractor.track(frame)
        if tracks.is_keyframe:  # before the tracks leave, so that their own prediction comes later
            self._predictions.drain()
        self._tracks.publish(encode(tracks))
        self._frames, self._track_count = self._frames + 1, len(tracks.ids)
        self._pairs += frame.right_image is not None
        if self._extractor.should_describe(tracks) and self._keypoints.get_subscription_count():
            self._waiting.append((frame, tracks))
        self._pictures.show_tracks(frame, tracks)
