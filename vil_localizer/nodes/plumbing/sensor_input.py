"""A subscription to a driver's topic that adopts the publisher's type and QoS.

A reliable subscriber hears nothing from a best-effort driver, and a best-effort one loses most
large images from a reliable driver.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from .base import StageNode
from .inbox import Inbox, always

_SILENCE_S = 2.0


class SensorInput:
    """With `wants_history`, it also hears what a latching publisher sent before it subscribed."""

    def __init__(
        self,
        node: StageNode,
        topic: str,
        types: Sequence[type],
        depth: int,
        callback: Callable[[Any], None],
        is_urgent: Callable[[], bool] = always,
        wants_history: bool = False,
    ) -> None:
        self._node, self._requested, self._depth = node, topic, depth
        self._is_urgent, self._wants_history = is_urgent, wants_history
        self._types = {f"sensor_msgs/msg/{kind.__name__}": kind for kind in types}
        self._callback = node.guarded(callback)
        self._heard_time = self._checked_time = time.monotonic()
        self._form = types[0], True, False
        self._inbox = self._subscribe(*self._form)
        self.topic = self._inbox.topic
        self.count = 0
        node.chores.append(self._follow_publisher)

    @property
    def is_silent(self) -> bool:
        return time.monotonic() - self._heard_time > _SILENCE_S

    def drain(self) -> None:
        self._inbox.drain()

    def close(self) -> None:
        self._node.chores.remove(self._follow_publisher)
        self._inbox.close()

    def _subscribe(self, kind: type, is_reliable: bool, is_latched: bool) -> Inbox:
        qos = QoSProfile(
            depth=self._depth,
            reliability=ReliabilityPolicy.RELIABLE
            if is_reliable
            else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL
            if is_latched
            else DurabilityPolicy.VOLATILE,
        )
        return Inbox(self._node, kind, self._requested, self._receive, qos, self._is_urgent)

    def _receive(self, message: Any) -> None:
        self._heard_time, self.count = time.monotonic(), self.count + 1
        self._callback(message)

    def _follow_publisher(self) -> None:
        if not self._is_urgent():
            self.drain()
        heard, self._checked_time = self._heard_time > self._checked_time, time.monotonic()
        found = [] if heard else self._node.get_publishers_info_by_topic(self.topic)
        publishers = [info for info in found if info.topic_type in self._types]
        if not publishers:
            return
        profiles = [info.qos_profile for info in publishers]
        form = (
            self._types[publishers[0].topic_type],
            all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in profiles),
            self._wants_history
            and all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in profiles),
        )
        if form != self._form:
            self._inbox.close()
            self._form, self._inbox = form, self._subscribe(*form)
