"""The one module that touches TF. It prefers tf2_ros, which the wheels do not have."""

from collections.abc import Callable

from geometry_msgs.msg import Transform, TransformStamped
from rclpy.node import Node

from .._types import Array
from . import _conversions

_Send = Callable[[list[TransformStamped]], None]


def transform_message(
    T_parent_child: Array, stamp_ns: int, parent: str, child: str
) -> TransformStamped:
    translation, rotation = (
        _conversions.vector(T_parent_child[:3, 3]),
        _conversions.quaternion(T_parent_child),
    )
    return TransformStamped(
        header=_conversions.header(stamp_ns, parent),
        child_frame_id=child,
        transform=Transform(translation=translation, rotation=rotation),
    )


def make_broadcaster(node: Node) -> _Send:
    try:
        from tf2_ros import TransformBroadcaster

        return TransformBroadcaster(node).sendTransform
    except ImportError:
        pass
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        node.get_logger().warning("no TF is published: install tf2_ros, or run `make setup`")
        return lambda transforms: None
    publisher = node.create_publisher(TFMessage, "/tf", 100)
    return lambda transforms: publisher.publish(TFMessage(transforms=transforms))
