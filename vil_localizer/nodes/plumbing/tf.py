"""The one module that touches TF. It prefers tf2_ros, which the wheels do not have."""

from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import Transform, TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from ..._base import NS_PER_S, Array
from ...formats import stamp_of
from ...formats.calibration import FrameTree, is_valid, matrix_of
from .. import conversions
from .frame_links import FrameLinks
from .inbox import Inbox

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_Send = Callable[[list[TransformStamped]], None]
_MOVING = QoSProfile(depth=100)
_FIXED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def transform_message(
    T_parent_child: Array, stamp_ns: int, parent: str, child: str
) -> TransformStamped:
    translation = conversions.vector(T_parent_child[:3, 3])
    return TransformStamped(
        header=conversions.header(stamp_ns, parent),
        child_frame_id=child,
        transform=Transform(
            translation=translation, rotation=conversions.quaternion(T_parent_child)
        ),
    )


def make_broadcaster(node: Node) -> _Send:
    if tf2_ros is not None:
        return tf2_ros.TransformBroadcaster(node).sendTransform
    if TFMessage is None:
        node.get_logger().warning(
            "no TF is published or read: install tf2_ros, or run `make setup`"
        )
        return lambda transforms: None
    publisher = node.create_publisher(TFMessage, "/tf", _MOVING)
    return lambda transforms: publisher.publish(TFMessage(transforms=transforms))


def latch_transforms(node: Node, transforms: list[TransformStamped]) -> Callable[[], object]:
    """Publish them as fixed. What this returns withdraws them from listeners yet to come."""
    if TFMessage is None:
        return lambda: None
    publisher = node.create_publisher(TFMessage, "/tf_static", _FIXED)
    publisher.publish(TFMessage(transforms=transforms))
    return partial(node.destroy_publisher, publisher)


class _Tf2Tree:
    """tf2_ros's buffer, with the interface of FrameTree."""

    def __init__(self) -> None:
        self._buffer, self._newest_ns = tf2_ros.Buffer(), dict[str, int]()

    def add(self, message: TransformStamped, is_static: bool) -> None:
        if not is_valid(message.transform):
            return
        if is_static:
            self._buffer.set_transform_static(message, "")
            return
        if stamp_of(message) < self._newest_ns.get(message.child_frame_id, 0) - NS_PER_S:
            self._buffer.clear()  # a bag has looped, and tf2 would refuse all that follows
            self._newest_ns.clear()
        self._newest_ns[message.child_frame_id] = stamp_of(message)
        self._buffer.set_transform(message, "")

    def look_up(self, target: str, source: str, stamp_ns: int | None = None) -> Array | None:
        frames, time = (target.lstrip("/"), source.lstrip("/")), Time(nanoseconds=stamp_ns or 0)
        try:
            return matrix_of(self._buffer.lookup_transform_core(*frames, time).transform)
        except tf2_ros.TransformException:
            return None


class TfListener:
    """It reads only on `refresh`. `look_up(target, source, stamp_ns)` gives a matrix or None.

    It keeps no transform for which `is_own` holds.
    """

    def __init__(
        self, node: Node, is_own: Callable[[TransformStamped], bool] = lambda transform: False
    ) -> None:
        self._tree, self._is_own = FrameTree() if tf2_ros is None else _Tf2Tree(), is_own
        self.look_up, self.links = self._tree.look_up, FrameLinks()
        self._has_fixed_news = False
        self._inboxes = [
            Inbox(node, TFMessage, topic, partial(self._add, qos is _FIXED), qos)
            for topic, qos in (("/tf_static", _FIXED), ("/tf", _MOVING))
            if TFMessage is not None
        ]

    def refresh(self) -> None:
        for inbox in self._inboxes:
            inbox.drain()

    def refresh_fixed(self) -> bool:
        """Read /tf_static alone. Whether it has had news since the last call."""
        for inbox in self._inboxes[:1]:
            inbox.drain()
        has_news, self._has_fixed_news = self._has_fixed_news, False
        return has_news

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.close()

    def _add(self, is_static: bool, message: Any) -> None:
        self._has_fixed_news |= is_static
        for transform in message.transforms:
            if not self._is_own(transform):
                self._tree.add(transform, is_static)
                self.links.add(transform.header.frame_id, transform.child_frame_id, is_static)
