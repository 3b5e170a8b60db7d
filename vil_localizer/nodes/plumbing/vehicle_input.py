"""The wheels and the satellite fixes, for the fuser."""

import json
import time

from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import String

from ...formats import stamp_of
from ...formats.recordings import fix_from_message, wheels_from_message
from ...fusion import Fuser
from ...maps import Georeference
from .. import topics
from .base import StageNode
from .inbox import Inbox
from .robot_frames import RobotFrames

_SILENCE_S = 2.0
_OTHER_CLOCK_NS = 1_000_000_000  # the filter waits no longer for the wheels


class VehicleInput:
    """Readings wait until `drain`. The map server says where the map lies on the Earth."""

    def __init__(self, node: StageNode, fuser: Fuser, frames: RobotFrames) -> None:
        self._config, self._fuser, self._frames = node.config, fuser, frames
        self._georeference: Georeference | None = None
        self._georeferenced_map = 0
        self._wheels_frame, self._wheels_time, self._wheels_ns = "", time.monotonic(), 0
        self._has_mount, self._lead_ns = False, 0
        self.counts = {"wheel messages": 0, "fix messages": 0}
        wheel_topic, fix_topic = topics.vehicle_topics(node.config)
        self._inboxes = [
            Inbox(node, kind, topic, node.guarded(callback), qos)
            for kind, topic, callback, qos in (
                (String, topics.GEOREFERENCE, self._on_georeference, topics.LATCHED),
                (NavSatFix, fix_topic, self._on_fix, topics.ANY_SENSOR),
                (Odometry, wheel_topic, self._on_wheels, topics.ANY_WHEELS),
            )
        ]
        node.chores.append(self.drain)

    @property
    def problem(self) -> str:
        """Why the wheels are not used. The pose is sound without them."""
        topic = self._inboxes[-1].topic
        if time.monotonic() - self._wheels_time > _SILENCE_S:
            is_expected = self._config.wheel_topic or self._wheels_frame
            text = f"no wheels heard on {topic}; start the base's driver, or set wheel_topic"
            return text if is_expected else ""
        if self._wheels_frame and not self._has_mount:
            return (
                f"the wheels are unused, with no TF from '{self._wheels_frame}' to the IMU's frame "
                f"'{self._frames.imu_frame}'; publish it"
            )
        if abs(self._lead_ns) > _OTHER_CLOCK_NS:
            return (
                f"the wheels are stamped {self._lead_ns / 1e9:+.1f} s from the IMU; "
                f"stamp both with one clock"
            )
        return ""

    def drain(self) -> None:
        for inbox in self._inboxes:
            inbox.drain()

    def catch_up(self, imu_stamp_ns: int) -> None:
        """Before a frame, given the newest IMU sample's stamp."""
        self.drain()
        if self._wheels_frame and imu_stamp_ns:
            self._lead_ns = self._wheels_ns - imu_stamp_ns
        if self._wheels_frame and not self._has_mount:
            T_imu_base = self._frames.mount_of(self._wheels_frame)
            if T_imu_base is None:  # some drivers name their frame otherwise than TF does
                T_imu_base = self._frames.T_imu_base
            self._has_mount = T_imu_base is not None
            self._fuser.set_base(T_imu_base)

    def _on_wheels(self, message: Odometry) -> None:
        self.counts["wheel messages"] += 1
        self._wheels_frame = message.child_frame_id or self._config.base_frame
        self._wheels_time, self._wheels_ns = time.monotonic(), stamp_of(message)
        self._fuser.on_wheels(wheels_from_message(message))

    def _on_georeference(self, message: String) -> None:
        stated = json.loads(message.data)
        self._georeference, self._georeferenced_map = None, stated["map_id"]
        self._georeference = Georeference(stated) if "crs" in stated else None

    def _on_fix(self, message: NavSatFix) -> None:
        self.counts["fix messages"] += 1
        is_current = self._georeferenced_map == self._fuser.needs.map_id
        if self._georeference and is_current and (fix := fix_from_message(message)):
            self._fuser.on_fix(self._georeference.placed(fix))
