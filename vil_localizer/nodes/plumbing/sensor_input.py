"""A subscription to a driver's topic that adopts the publisher's type and QoS.

A reliable subscriber hears nothing from a best-effort driver, and a best-effort one loses most
large images from a reliable driver. Until there is a publisher it asks for best effort, which makes
neither side warn of an incompatible QoS.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.expand_topic_name import expand_topic_name
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_full_topic_name import validate_full_topic_name
from rclpy.validate_topic_name import validate_topic_name

from ...formats import stamp_of
from .base import StageNode
from .inbox import Inbox, always
from .wire import STAMP

_SILENCE_S = 2.0
_Form = tuple[type, bool, bool]  # the type, and whether it is reliable and latched


class SensorInput:
    """With `wants_history`, it also hears what a latching publisher sent before it subscribed.

    With `raw`, the callback gets each message's bytes.
    """

    def __init__(
        self,
        node: StageNode,
        topic: str,
        types: Sequence[type],
        depth: int,
        callback: Callable[[Any], None],
        is_urgent: Callable[[], bool] = always,
        wants_history: bool = False,
        raw: bool = False,
    ) -> None:
        self._node, self._requested, self._depth = node, topic, depth
        self._is_urgent, self._wants_history, self._raw = is_urgent, wants_history, raw
        self._types = {f"sensor_msgs/msg/{kind.__name__}": kind for kind in types}
        self._callback = node.guarded(callback)
        self._heard_time = self._checked_time = time.monotonic()
        validate_topic_name(topic)  # for a clear error
        validate_full_topic_name(expand_topic_name(topic, node.get_name(), node.get_namespace()))
        self.topic, self.count = node.resolve_topic_name(topic), 0
        offered = self._offered_form()
        self._form, self._is_guess = offered or (types[0], False, False), offered is None
        self._inbox = self._subscribe(self._form)
        # The former subscription listens until the new one hears, so that a change loses nothing.
        self._former: Inbox | None = None
        self._heard_by_former: Counter[int | bytes] = Counter()
        node.chores.append(self._follow_publisher)

    @property
    def is_silent(self) -> bool:
        return time.monotonic() - self._heard_time > _SILENCE_S

    def drain(self) -> None:
        if self._former:
            self._former.drain()
        self._inbox.drain()

    def close(self) -> None:
        self._node.chores.remove(self._follow_publisher)
        self._close_former()
        self._inbox.close()

    def _subscribe(self, form: _Form) -> Inbox:
        kind, is_reliable, is_latched = form
        qos = QoSProfile(
            depth=self._depth,
            reliability=ReliabilityPolicy.RELIABLE
            if is_reliable
            else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL
            if is_latched
            else DurabilityPolicy.VOLATILE,
        )
        receive = partial(self._receive, form)
        return Inbox(self._node, kind, self._requested, receive, qos, self._is_urgent, self._raw)

    def _receive(self, form: _Form, message: Any) -> None:
        stamp = message[STAMP] if self._raw else stamp_of(message)
        if form is not self._form:
            self._heard_by_former[stamp] += 1
        elif self._former:
            self._former.drain()
            self._close_former()
        if form is self._form and self._heard_by_former[stamp]:
            self._heard_by_former[stamp] -= 1
            return
        self._heard_time, self.count = time.monotonic(), self.count + 1
        self._callback(message)

    def _close_former(self) -> None:
        if self._former:
            self._former.close()
        self._former = None

    def _follow_publisher(self) -> None:
        if not self._is_urgent():
            self.drain()
        heard, self._checked_time = self._heard_time > self._checked_time, time.monotonic()
        if not self._former:
            self._heard_by_former.clear()  # or a bag that loops would lose these stamps
        if (heard and not self._is_guess) or (form := self._offered_form()) is None:
            return
        self._is_guess = False
        if form != self._form:
            self._close_former()
            self._former = self._inbox
            if form[0] is not self._form[0] or self._form[1]:  # it cannot hear this publisher
                self._close_former()
            self._form, self._inbox = form, self._subscribe(form)

    def _offered_form(self) -> _Form | None:
        found = self._node.get_publishers_info_by_topic(self.topic)
        publishers = [info for info in found if info.topic_type in self._types]
        if not publishers:
            return None
        profiles = [info.qos_profile for info in publishers]
        return (
            self._types[publishers[0].topic_type],
            all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in profiles),
            self._wants_history
            and all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in profiles),
        )
