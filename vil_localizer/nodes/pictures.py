"""The pictures of the `features` node, which are drawn only while somebody watches."""

from collections import deque
from functools import cached_property

from sensor_msgs.msg import Image, PointCloud2

from ..features import LinePainter, draw_features
from ..formats import stamp_of
from ..geometry import Camera
from ..messages import Frame, MapAnswer, Segments, Tracks
from . import conversions, topics
from .plumbing import Inbox, StageNode, decode


class Pictures:
    def __init__(self, node: StageNode, camera: Camera) -> None:
        self._camera, self._frame_id = camera, node.config.base_frame
        self._keyframes: deque[tuple[Frame, Segments]] = deque(maxlen=4)
        self._features = node.create_publisher(Image, topics.FEATURE_IMAGE, topics.NEWEST_QUERIES)
        self._lines = node.create_publisher(Image, topics.LINE_IMAGE, topics.NEWEST_QUERIES)
        on_answer, is_watched = node.guarded(self._on_answer), self._lines.get_subscription_count
        self._answers = Inbox(
            node, PointCloud2, topics.ANSWER, on_answer, topics.NEWEST_QUERIES, is_watched
        )

    def show_tracks(self, frame: Frame, tracks: Tracks) -> None:
        if self._features.get_subscription_count():
            picture = draw_features(frame, tracks)
            self._features.publish(conversions.image(picture, frame.stamp_ns, self._frame_id))

    def show_when_answered(self, frame: Frame, segments: Segments) -> None:
        self._keyframes.append((frame, segments))

    @cached_property
    def _painter(self) -> LinePainter:
        return LinePainter(self._camera)

    def _on_answer(self, message: PointCloud2) -> None:
        for frame, segments in self._keyframes.copy():  # the describing thread adds to them
            if frame.stamp_ns == stamp_of(message) and self._lines.get_subscription_count():
                picture = self._painter.draw(frame.image, segments, decode(message, MapAnswer))
                self._lines.publish(conversions.image(picture, frame.stamp_ns, self._frame_id))
