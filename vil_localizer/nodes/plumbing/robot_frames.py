"""Our share of REP 105's chain, map → odom → base, and where the IMU is on the base."""

import math
import time
from collections import deque
from collections.abc import Iterator

import numpy as np
from geometry_msgs.msg import TransformStamped
from std_msgs.msg import Bool

from ..._base import NS_PER_S, Array
from ...formats import stamp_of
from ...geometry import invert
from .. import topics
from .base import StageNode
from .tf import TfListener, latch_transforms, make_broadcaster, transform_message

_AWAITED_FRAMES = 10
_LOOK_PERIOD_NS = NS_PER_S
_RIVAL_LIFE_S = 3.0
_MENDING_CHORES = 6


class RobotFrames:
    """Set `imu_frame` from the IMU's messages. Where TF knows no base, the IMU is the base."""

    def __init__(self, node: StageNode) -> None:
        self._node, self._config, self._broadcast = node, node.config, make_broadcaster(node)
        self._tf = TfListener(node, self._is_own)
        self._sent: deque[tuple[str, int]] = deque(maxlen=400)  # child frames and stamps
        self._located: deque[tuple[int, Array]] = deque(maxlen=_AWAITED_FRAMES)
        self._looked_ns: int | None = None
        self._rival_time = -math.inf
        # A second parent would tear the base from the frames above it, such as base_footprint.
        self._top_frame, self._T_base_top = node.config.base_frame, np.eye(4)
        self.imu_frame = ""
        self.T_imu_base: Array | None = None
        self.owns_odom = node.config.odom_tf != "external"
        self._is_active = not node.is_managed
        self._mendings: list[Iterator[None]] = []
        node.chores.append(self._mend_joints)
        if node.is_managed:
            node.create_subscription(Bool, topics.IS_ACTIVE, self._on_is_active, topics.LATCHED)

    @property
    def problem(self) -> str:
        """What holds up our transforms."""
        config = self._config
        if self._lacks_imu_mount:
            return f"{self._no_mount}; publish it"
        if parent := self._foreign_parent:
            return (
                f"TF moves {self._top_frame} under '{parent}', not under {config.odom_frame}; "
                f"set odom_frame to the frame of the robot's odometry"
            )
        if len(self._located) == _AWAITED_FRAMES:
            frames = f"{config.odom_frame} -> {config.base_frame}"
            return f"no TF {frames} at the images' stamps; start its owner, or set odom_tf to own"
        return ""

    @property
    def doubt(self) -> str:
        """What may make our transforms other than the user means."""
        config = self._config
        if not self._is_active:
            return "the lifecycle is not active, so there is no TF; activate the amcl node"
        if time.monotonic() - self._rival_time < _RIVAL_LIFE_S:
            frames = f"{config.map_frame} -> {config.odom_frame}"
            return f"another node publishes {frames} too; stop AMCL or the SLAM"
        if self._is_imu_apart and self.T_imu_base is None:
            return (
                f"there is {self._no_mount}, so {config.base_frame} has the IMU's place and axes; "
                f"publish it, or set base_frame to '{self.imu_frame}'"
            )
        return ""

    @property
    def located_frame(self) -> str:
        """The frame that poses are of."""
        return self.imu_frame if self._lacks_imu_mount else self._config.base_frame

    @property
    def _no_mount(self) -> str:
        return f"no TF from {self._config.base_frame} to the IMU's frame '{self.imu_frame}'"

    @property
    def _is_imu_apart(self) -> bool:
        return self.imu_frame.lstrip("/") not in ("", self._config.base_frame)

    @property
    def _lacks_imu_mount(self) -> bool:
        """A base that other nodes speak of is not ours to equate with the IMU."""
        if not self._is_imu_apart or self.T_imu_base is not None:
            return False
        return not self.owns_odom or self._tf.links.knows(self._config.base_frame)

    @property
    def _foreign_parent(self) -> str:
        is_choosing = self.owns_odom and self._config.odom_tf == "auto"
        return self._tf.links.parent_of(self._top_frame) if is_choosing else ""

    def mount_of(self, frame: str) -> Array | None:
        """T_imu_frame, as of the last `update`."""
        if frame.lstrip("/") == self.imu_frame.lstrip("/"):
            return np.eye(4)
        return self._tf.look_up(self.imu_frame, frame) if self.imu_frame else None

    def update(self, stamp_ns: int | None = None) -> None:
        """Read TF; while nothing depends on its latest news, only once a second."""
        has_fixed_news = self._tf.refresh_fixed()
        is_recent = (
            stamp_ns and self._looked_ns and abs(stamp_ns - self._looked_ns) < _LOOK_PERIOD_NS
        ) and not has_fixed_news
        if is_recent and self.owns_odom:
            return
        self._tf.refresh()
        if is_recent:
            return
        config, self._looked_ns = self._config, stamp_ns
        if self._is_imu_apart:
            found = self.mount_of(config.base_frame)
            self.T_imu_base = self.T_imu_base if found is None else found
        if self._is_imu_apart or config.odom_tf == "auto":
            self._find_top_frame()
        may_yield = self.owns_odom and config.odom_tf == "auto"
        if may_yield and self._tf.look_up(config.odom_frame, config.base_frame) is not None:
            self.owns_odom = False
            self._node.get_logger().info(
                f"another node owns {config.odom_frame} -> {self._top_frame}"
            )

    def publish(self, stamp_ns: int, T_odom_base: Array, T_map_base: Array | None) -> bool:
        """Whether map → odom went out."""
        config, transforms, T_map_odom = self._config, [], None
        is_barred = self._lacks_imu_mount or self._foreign_parent
        if self.owns_odom and not is_barred:
            T_odom_top = T_odom_base @ self._T_base_top
            transforms.append(
                transform_message(T_odom_top, stamp_ns, config.odom_frame, self._top_frame)
            )
        if T_map_base is None or is_barred or not self._is_active:
            self.forget_pose()
        elif (T_map_odom := self._map_to_odom(stamp_ns, T_odom_base, T_map_base)) is not None:
            until_ns = stamp_ns + round(config.transform_tolerance * NS_PER_S)
            transforms.append(
                transform_message(T_map_odom, until_ns, config.map_frame, config.odom_frame)
            )
        if transforms:
            self._sent.extend((each.child_frame_id, stamp_of(each)) for each in transforms)
            self._broadcast(transforms)
        return T_map_odom is not None

    def forget_pose(self) -> None:
        self._located.clear()

    def _on_is_active(self, message: Bool) -> None:
        self._is_active = message.data

    def _find_top_frame(self) -> None:
        config = self._config
        top = self._tf.links.top_of_body(config.base_frame, (config.odom_frame, config.map_frame))
        if (T_base_top := self._tf.look_up(config.base_frame, top)) is None:
            return
        if top != self._top_frame and any(child == self._top_frame for child, _ in self._sent):
            self._mendings.append(self._mending(self._top_frame))
        self._top_frame, self._T_base_top = top, T_base_top

    def _mending(self, frame: str) -> Iterator[None]:
        """Say a fixed joint again, a step with each chore, once our last transform has arrived.

        That may have crossed the joint on its way, and tf2 keeps whichever parent it heard last.
        """
        yield
        parent = self._tf.links.parent_of(frame)
        if (T_parent_frame := self._tf.look_up(parent, frame)) is not None:
            joint = transform_message(T_parent_frame, 0, parent, frame)
            withdraw = latch_transforms(self._node, [joint])
            yield from [None] * _MENDING_CHORES
            withdraw()

    def _mend_joints(self) -> None:
        self._mendings = [each for each in self._mendings if next(each, each) is None]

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
        """A rival's map → odom is noted, and counts as ours, since we have no use for it."""
        config, parent, child = self._config, transform.header.frame_id, transform.child_frame_id
        if (parent, child) == (config.map_frame, config.odom_frame):
            if (child, stamp_of(transform)) not in self._sent:
                self._rival_time = time.monotonic()
            return True
        is_ours = self.owns_odom and parent == config.odom_frame
        return is_ours and (child, stamp_of(transform)) in self._sent
