"""Publishes a recording, and /clock, at its own pace."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu, NavSatFix

from .._base import NS_PER_S, Progress
from .._process import dds_profile
from ..config import Config
from ..errors import InputError
from ..features import FrameLoader
from ..formats import Recording
from ..messages import Event, Frame, ImuSample, SatelliteFix, StoredFrame, WheelSample
from . import conversions, topics
from .plumbing import latch_rig, latch_transforms, transform_message

_CLOCK_PERIOD_NS = 10_000_000
_DISCOVERY_S = 1.0
_EVENTS_AHEAD = 4
_WHEELS_FRAME = "wheels0"
_LONGEST_CATCH_UP_S = 0.1
_LONGEST_PAUSE_NS = 5 * NS_PER_S
# A node subscribes once its code is compiled and its map is open.
_STAGE_INPUTS = {
    "map_server": topics.KEYPOINTS,
    "pose_solver": topics.MATCHES,
    "fuser": topics.TRACKS,
}
_Loaded = ImuSample | WheelSample | SatelliteFix | Frame


def _decoded(events: Iterable[Event], ahead: int) -> Iterator[_Loaded]:
    """Each once that many more are ready, so that an image is decoded before it is due."""
    loader, ready = FrameLoader(), deque[_Loaded]()
    for event in events:
        if (loaded := loader.load(event) if isinstance(event, StoredFrame) else event) is not None:
            ready.append(loaded)
        if len(ready) > ahead:
            yield ready.popleft()
    yield from ready


class Player(Node):
    def __init__(self, recording: Recording, config: Config) -> None:
        with dds_profile():
            super().__init__("player")
        self._recording, self._frame = recording, config.base_frame
        self._images = [
            self.create_publisher(Image, t, topics.EVERY_FRAME)
            for t in topics.image_topics(config)[: 1 + recording.is_stereo]
        ]
        self._imus = [
            self.create_publisher(Imu, topic, topics.IMU_DEPTH)
            for topic in (config.imu_topic or topics.IMU, config.accel_topic)
            if topic
        ]
        wheel_topic, fix_topic = topics.vehicle_topics(config)
        self._wheels = self.create_publisher(Odometry, wheel_topic, topics.EVERY_SAMPLE)
        self._fixes = self.create_publisher(NavSatFix, fix_topic, topics.EVERY_FRAME)
        # The IMU is played as the base, so that poses are the IMU's, as they are offline.
        if (T_imu_wheels := recording.base_mount()) is not None:
            latch_transforms(self, [transform_message(T_imu_wheels, 0, self._frame, _WHEELS_FRAME)])
        self._time = self.create_publisher(Clock, "/clock", topics.EVERY_FRAME)
        self._lacking: InputError | None = None
        try:
            latch_rig(self, recording.calibration())
        except InputError as error:
            self._lacking = error  # it matters only if a node was given no calibration either

    def wait_for_listeners(self, patience_s: float) -> None:
        """Wait that long for a listener, and without limit for our nodes that are starting."""
        deadline = time.monotonic() + patience_s
        while True:
            if self._lacking and self.count_subscribers(topics.RIG):
                raise self._lacking
            heard = all(p.get_subscription_count() for p in (self._images[0], self._imus[0]))
            if (heard or time.monotonic() > deadline) and not self._is_a_stage_starting():
                time.sleep(_DISCOVERY_S)
                if not self._is_a_stage_starting():
                    return
            time.sleep(0.1)

    def play(self, speed: float, progress: Progress, stamp_now: bool = False) -> None:
        due, latest_ns, clock_ns, shift_ns = time.monotonic(), None, 0, 0
        events = progress(self._recording.all_events(), "Playing")
        ahead = _EVENTS_AHEAD if stamp_now else 0  # by /clock, a late image is not late
        for event in _decoded(events, ahead):
            if latest_ns is None and stamp_now:
                due, shift_ns = time.monotonic(), time.time_ns() - event.stamp_ns
            step_ns = 0 if latest_ns is None else event.stamp_ns - latest_ns
            if latest_ns is None or step_ns > 0 or step_ns < -_LONGEST_PAUSE_NS:
                latest_ns = event.stamp_ns
                due += step_ns / NS_PER_S / speed if abs(step_ns) < _LONGEST_PAUSE_NS else 0.0
            if not stamp_now:  # making up for a stall in one burst would overflow the queues
                due = max(due, time.monotonic() - _LONGEST_CATCH_UP_S)
            time.sleep(max(due - time.monotonic(), 0.0))
            if abs(latest_ns - clock_ns) >= _CLOCK_PERIOD_NS and not stamp_now:
                clock_ns = latest_ns
                self._time.publish(Clock(clock=conversions.header(clock_ns, "").stamp))
            self._publish(replace(event, stamp_ns=event.stamp_ns + shift_ns))
        for publisher in (*self._images, *self._imus):
            publisher.wait_for_all_acked(Duration(seconds=1))

    def _publish(self, event: _Loaded) -> None:
        if isinstance(event, ImuSample):
            for publisher in self._imus:
                publisher.publish(conversions.imu(event, self._frame))
        elif isinstance(event, WheelSample):
            self._wheels.publish(conversions.wheels(event, _WHEELS_FRAME))
        elif isinstance(event, SatelliteFix):
            self._fixes.publish(conversions.satellite_fix(event))
        else:
            for k, image in enumerate((event.image, event.right_image)):
                if image is not None:
                    self._images[k].publish(conversions.image(image, event.stamp_ns, f"cam{k}"))

    def _is_a_stage_starting(self) -> bool:
        """Stages may be in any namespace, and a shared map server listens in its robots'."""
        heard = [
            topic for topic, _ in self.get_topic_names_and_types() if self.count_subscribers(topic)
        ]
        running = {name.removeprefix("vil_") for name in self.get_node_names()}
        return any(
            name in running and not any(topic.endswith(f"/{needed}") for topic in heard)
            for name, needed in _STAGE_INPUTS.items()
        )
