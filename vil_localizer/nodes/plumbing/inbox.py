"""Subscriptions that are read when their owner wants, and do not wake the node.

Waking rclpy's executor costs several times more than handling an IMU sample.
"""

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile


def never() -> bool:
    return False


def always() -> bool:
    return True


class OnDemand(ReentrantCallbackGroup):
    def __init__(self, is_urgent: Callable[[], bool]) -> None:
        super().__init__()
        self._is_urgent = is_urgent

    def can_execute(self, entity: Any) -> bool:
        return self._is_urgent()


class Inbox:
    """While `is_urgent`, it is an ordinary subscription. Otherwise messages wait for `drain`."""

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        qos: QoSProfile,
        is_urgent: Callable[[], bool] = never,
        raw: bool = False,
    ) -> None:
        self._node, self._callback, self._depth = node, callback, qos.depth
        self._group = OnDemand(is_urgent)
        self._subscription = node.create_subscription(
            kind, topic, callback, qos, callback_group=self._group, raw=raw
        )
        self.topic: str = self._subscription.topic_name

    def drain(self) -> None:
        subscription = self._subscription
        for _ in range(self._depth):
            with subscription.handle:
                taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
            if taken is None:
                return
            self._callback(taken[0])

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)
