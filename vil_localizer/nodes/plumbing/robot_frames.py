"""Our share of REP 105's chain, map → odom → base, and where the IMU is on the base."""

from collections import deque

import numpy as np
from geometry_msgs.msg import TransformStamped

from ..._types import NS_PER_S, Array
from ...formats import stamp_of
from ...geometry import invert
from .base import StageNode
from .tf import TfListener, make_broadcaster, transform_message

_AWAITED_FRAMES = 10
_LOOK_PERIOD_NS = NS_PER_S


class RobotFrames:
    """Set `imu_frame` from the IMU's messages. Unless TF ties it to the base, it is the base."""

    def __init__(self, node: StageNode) -> None:
        self._node, self._config, self._broadcast = node, node.config, make_broadcaster(node)
        self._tf = TfListener(node, self._is_own)
        self._sent_stamps: deque[int] = deque(maxlen=200)
        self._located: deque[tuple[int, Array]] = deque(maxlen=_AWAITED_FRAMES)
        self._looked_ns: int | None = None
        self.imu_frame = ""
        self.T_imu_base: Array | None = None
        self.owns_odom = node.config.odom_tf != "external"

    @property
    def problem(self) -> str:
        """What holds up map → odom while another node owns odom → base."""
        config = self._config
        if self._lacks_imu_mount:
            return (
                f"no TF from {config.base_frame} to the IMU's frame '{self.imu_frame}'; publish it"
            )
        if len(self._located) == _AWAITED_FRAMES:
            frames = f"{config.odom_frame} -> {config.base_frame}"
            return f"no TF {frames} at the images' stamps; start its owner, or set odom_tf to own"
        return ""

    @property
    def _is_imu_apart(self) -> bool:
        return self.imu_frame.lstrip("/") not in ("", self._config.base_frame)

    @property
    def _lacks_imu_mount(self) -> bool:
        """Another node's base is not ours to equate with the IMU."""
        return self._is_imu_apart and self.T_imu_base is None and not self.owns_odom

    def update(self, stamp_ns: int | None = None) -> None:
        """Read TF; while nothing depends on its latest news, only once a second."""
        is_recent = (
            stamp_ns and self._looked_ns and abs(stamp_ns - self._looked_ns) < _LOOK_PERIOD_NS
        )
        if is_recent and self.owns_odom:
            return
        self._tf.refresh()
        if is_recent:
            return
        config, self._looked_ns = self._config, stamp_ns
        if self._is_imu_apart:
            found = self._tf.look_up(self.imu_frame, config.base_frame)
            self.T_imu_base = self.T_imu_base if found is None else found
        may_yield = self.owns_odom and config.odom_tf == "auto"
        if may_yield and self._tf.look_up(config.odom_frame, config.base_frame) is not None:
            self.owns_odom = False
            self._node.get_logger().info(
                f"another node owns {config.odom_frame} -> {config.base_frame}"
            )

    def publish(self, stamp_ns: int, T_odom_base: Array, T_map_base: Array | None) -> None:
        config, transforms = self._config, []
        if self.owns_odom:
            self._sent_stamps.append(stamp_ns)
            transforms.append(
                transform_message(T_odom_base, stamp_ns, config.odom_frame, config.base_frame)
            )
        if T_map_base is None or self._lacks_imu_mount:
            self.forget_pose()
        elif (T_map_odom := self._map_to_odom(stamp_ns, T_odom_base, T_map_base)) is not None:
            until_ns = stamp_ns + round(config.transform_tolerance * NS_PER_S)
            transforms.append(
                transform_message(T_map_odom, until_ns, config.map_frame, config.odom_frame)
            )
        if transforms:
            self._broadcast(transforms)

    def forget_pose(self) -> None:
        self._located.clear()

    def _map_to_odom(self, stamp_ns: int, T_odom_base: Array, T_map_base: Array) -> Array | None:
        """With another's odometry: at the newest image that its transforms have reached."""
        if self.owns_odom:
            return T_map_base @ invert(T_odom_base)
        self._located.append((stamp_ns, T_map_base))
        for k in reversed(range(len(self._located))):
            then_ns, T_map_then = self._located[k]
            T_then_odom = self._tf.look_up(
                self._config.base_frame, self._config.odom_frame, then_ns
            )
            if T_then_odom is not None and np.isfinite(T_then_odom).all():
                for _ in range(k):
                    self._located.popleft()
                return T_map_then @ T_then_odom
        return None

    def _is_own(self, transform: TransformStamped) -> bool:
        config, frames = self._config, (transform.header.frame_id, transform.child_frame_id)
        if frames == (config.odom_frame, config.base_frame):
            return self.owns_odom and stamp_of(transform) in self._sent_stamps
        return frames == (config.map_frame, config.odom_frame)
