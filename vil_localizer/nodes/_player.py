"""Publishes a recording, and /clock, at its own pace."""

import time

from rclpy.duration import Duration
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu

from .._progress import Progress
from .._types import NS_PER_S
from ..config import Config
from ..formats import Recording
from ..messages import ImuSample
from . import _conversions, _topics

_CLOCK_PERIOD_NS = 10_000_000
_DISCOVERY_S = 1.0
_LONGEST_PAUSE_NS = 5 * NS_PER_S
# A node subscribes once its code is compiled and its map is open.
_STAGE_INPUTS = {
    "map_server": _topics.KEYPOINTS,
    "pose_solver": _topics.MATCHES,
    "fuser": _topics.TRACKS,
}


class Player(Node):
    def __init__(self, recording: Recording, config: Config) -> None:
        super().__init__("player")
        self._recording, self._frame = recording, config.base_frame
        topics = (
            config.image_topic or _topics.IMAGE,
            config.right_image_topic or _topics.RIGHT_IMAGE,
        )
        self._images = [
            self.create_publisher(Image, t, _topics.EVERY_FRAME)
            for t in topics[: 1 + recording.is_stereo]
        ]
        self._imu = self.create_publisher(Imu, config.imu_topic or _topics.IMU, _topics.IMU_DEPTH)
        self._time = self.create_publisher(Clock, "/clock", _topics.EVERY_FRAME)

    def wait_for_listeners(self, patience_s: float) -> None:
        """Wait that long for a listener, and without limit for our nodes that are starting."""
        deadline = time.monotonic() + patience_s
        while True:
            heard = self._images[0].get_subscription_count() and self._imu.get_subscription_count()
            if (heard or time.monotonic() > deadline) and not self._is_a_stage_starting():
                time.sleep(_DISCOVERY_S)
                if not self._is_a_stage_starting():
                    return
            time.sleep(0.1)

    def play(self, speed: float, progress: Progress) -> None:
        due, latest_ns, clock_ns = time.monotonic(), None, 0
        for event in progress(self._recording.events(), "Playing"):
            frame = None if isinstance(event, ImuSample) else event.load()
            step_ns = 0 if latest_ns is None else event.stamp_ns - latest_ns
            if latest_ns is None or step_ns > 0 or step_ns < -_LONGEST_PAUSE_NS:
                latest_ns = event.stamp_ns
                due += step_ns / NS_PER_S / speed if abs(step_ns) < _LONGEST_PAUSE_NS else 0.0
            time.sleep(max(due - time.monotonic(), 0.0))
            if abs(latest_ns - clock_ns) >= _CLOCK_PERIOD_NS:
                clock_ns = latest_ns
                self._time.publish(Clock(clock=_conversions.header(clock_ns, "").stamp))
            if isinstance(event, ImuSample):
                self._imu.publish(_conversions.imu(event, self._frame))
            elif frame is not None:
                for publisher, image in zip(
                    self._images, (frame.image, frame.right_image), strict=False
                ):
                    if image is not None:
                        publisher.publish(
                            _conversions.image(
                                image, frame.stamp_ns, f"cam{self._images.index(publisher)}"
                            )
                        )
        for publisher in (*self._images, self._imu):
            publisher.wait_for_all_acked(Duration(seconds=1))

    def _is_a_stage_starting(self) -> bool:
        """Stages may be in any namespace, and a shared map server listens in its robots'."""
        heard = [
            topic for topic, _ in self.get_topic_names_and_types() if self.count_subscribers(topic)
        ]
        running = set(self.get_node_names())
        return any(
            name in running and not any(topic.endswith(f"/{needed}") for topic in heard)
            for name, needed in _STAGE_INPUTS.items()
        )
