"""A subscription to a driver's topic that adopts the publisher's reliability and type.

A reliable subscriber hears nothing from a best-effort driver, and a best-effort one loses most
large images from a reliable driver.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from ._base import StageNode

_CHECK_PERIOD_S = 0.2
_SILENCE_S = 2.0


class SensorInput:
    def __init__(
        self,
        node: StageNode,
        topic: str,
        types: Sequence[type],
        depth: int,
        callback: Callable[[Any], None],
    ) -> None:
        self._node, self._requested, self._depth = node, topic, depth
        self._types = {f"sensor_msgs/msg/{kind.__name__}": kind for kind in types}
        self._callback = node.guarded(callback)
        self._heard_time = self._checked_time = time.monotonic()
        self._form = types[0], ReliabilityPolicy.RELIABLE
        self._subscription = self._subscribe()
        self.topic: str = self._subscription.topic_name
        node.every(_CHECK_PERIOD_S, self._follow_publisher)

    @property
    def is_silent(self) -> bool:
        return time.monotonic() - self._heard_time > _SILENCE_S

    def _subscribe(self) -> Any:
        qos = QoSProfile(depth=self._depth, reliability=self._form[1])
        return self._node.create_subscription(self._form[0], self._requested, self._receive, qos)

    def _receive(self, message: Any) -> None:
        self._heard_time = time.monotonic()
        self._callback(message)

    def _follow_publisher(self) -> None:
        heard, self._checked_time = self._heard_time > self._checked_time, time.monotonic()
        found = [] if heard else self._node.get_publishers_info_by_topic(self.topic)
        publishers = [info for info in found if info.topic_type in self._types]
        if not publishers:
            return
        reliable = all(p.qos_profile.reliability == ReliabilityPolicy.RELIABLE for p in publishers)
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        form = self._types[publishers[0].topic_type], reliability
        if form != self._form:
            self._node.destroy_subscription(self._subscription)
            self._form = form
            self._subscription = self._subscribe()
