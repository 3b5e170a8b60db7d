"""What was heard of a robot. A bag and a live graph fill it alike."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import Array
from ...config import Config
from ...formats import stamp_of
from ...formats.calibration import FrameTree, camera_info_topic

IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
# Each topic's setting: the types that it may have, and the lowest rate that serves well.
SENSORS = {
    "image_topic": (IMAGES, 10.0),
    "right_image_topic": (IMAGES, 10.0),
    "imu_topic": (("sensor_msgs/msg/Imu",), 100.0),
    "accel_topic": (("sensor_msgs/msg/Imu",), 50.0),
    "wheel_topic": (("nav_msgs/msg/Odometry",), 10.0),
    "fix_topic": (("sensor_msgs/msg/NavSatFix",), 1.0),
}


def sensor_topics(config: Config) -> dict[str, str]:
    """By setting, those that are in use."""
    topics = {setting: getattr(config, setting) for setting in SENSORS}
    if not config.use_stereo:
        del topics["right_image_topic"]
    return {setting: topic for setting, topic in topics.items() if topic}


@dataclass
class Stream:
    first: Any = None
    stamps_ns: list[int] = field(default_factory=list)
    arrivals_ns: list[int] = field(default_factory=list)
    force_sum: Array = field(default_factory=lambda: np.zeros(3))  # of an IMU
    last: Any = None
    has_twist: bool = False  # of an odometry

    def add(self, message: Any, arrival_ns: int) -> None:
        self.first, self.last = self.first or message, message
        self.stamps_ns.append(stamp_of(message))
        self.arrivals_ns.append(arrival_ns)
        if force := getattr(message, "linear_acceleration", None):
            self.force_sum += np.nan_to_num([force.x, force.y, force.z])
        if twist := getattr(message, "twist", None):
            self.has_twist |= bool(twist.twist.linear.x or twist.twist.linear.y)

    @property
    def age_s(self) -> float:
        """Of its messages on arrival. Queues only add to it, so the youngest few count."""
        return float(np.median(np.sort(np.subtract(self.arrivals_ns, self.stamps_ns))[:5]) / 1e9)


class Survey:
    def __init__(self, types: Mapping[str, str], config: Config, is_live: bool) -> None:
        self.types, self.config, self.is_live = dict(types), config, is_live
        self.sensors = sensor_topics(config)
        self.streams: dict[str, Stream] = defaultdict(Stream)
        self.best_effort: set[str] = set()
        self.tree = FrameTree()
        self.parents: dict[str, set[str]] = defaultdict(set)
        self.joints: dict[str, Stream] = defaultdict(Stream)  # those that move, by child frame

    @property
    def wanted_topics(self) -> list[str]:
        """Those that are there, with a type that the nodes read. TF is not among them."""
        wanted = {topic: SENSORS[setting][0] for setting, topic in self.sensors.items()}
        infos = [camera_info_topic(topic) for topic, kinds in wanted.items() if kinds == IMAGES]
        wanted |= dict.fromkeys(infos, ("sensor_msgs/msg/CameraInfo",))
        return [topic for topic, kinds in wanted.items() if self.types.get(topic) in kinds]

    def heard(self, setting: str) -> Stream | None:
        return self.streams.get(self.sensors.get(setting, ""))

    def add_transforms(self, message: Any, arrival_ns: int, is_static: bool) -> None:
        for each in message.transforms:
            child = each.child_frame_id.lstrip("/")
            self.tree.add(each, is_static)
            self.parents[child].add(each.header.frame_id.lstrip("/"))
            if not is_static:
                self.joints[child].add(each, arrival_ns)
