"""ROS 1 and ROS 2 bags, streamed through `rosbags`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from ..config import Config
from ..errors import InputError, VilError
from ..geometry import Rig, Trajectory
from ..messages import ImuSample, Scan, StoredFrame
from ._images import image_from_message
from ._recording import Recording, StereoPairer, imu_from_message, stamp_of
from ._scans import scan_from_message
from ._trajectory import read_trajectory

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_IMU_TYPE = "sensor_msgs/msg/Imu"
_SCAN_TYPE = "sensor_msgs/msg/PointCloud2"
_REFERENCE_NAME = "groundtruth.tum"


@contextmanager
def _reading(path: Path) -> Iterator[AnyReader]:
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            yield reader
    except VilError:
        raise
    except Exception as error:  # each storage back end and decompressor has errors of its own
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path}: not a readable bag: {cause}") from None


class BagRecording(Recording):
    def __init__(self, path: Path, rig: Rig | None, config: Config) -> None:
        self.path, self._rig = path, rig
        with _reading(path) as reader:
            topics = {name: info for name, info in reader.topics.items() if info.msgcount}
        images = sorted(name for name, info in topics.items() if info.msgtype in _IMAGE_TYPES)
        imus = sorted(name for name, info in topics.items() if info.msgtype == _IMU_TYPE)
        self._left, self._right = self._image_topics(images, config)
        self._imu = self._choose(imus, config.imu_topic, "imu_topic") if imus else ""
        self._scan_topics = sorted(
            name for name, info in topics.items() if info.msgtype == _SCAN_TYPE
        )
        self._wanted_scan_topic = config.scan_topic
        self.frame_count = topics[self._left].msgcount
        self.has_imu, self.is_stereo = bool(self._imu), bool(self._right)

    def _choose(self, candidates: list[str], wanted: str, setting: str) -> str:
        if wanted in candidates or (not wanted and len(candidates) == 1):
            return wanted or candidates[0]
        cause = f"has no such topic as {wanted}" if wanted else "has several topics of one type"
        raise InputError(f"{self.path}: {cause}; set {setting} to one of {', '.join(candidates)}")

    def _image_topics(self, images: list[str], config: Config) -> tuple[str, str]:
        """The settings decide; then the calibration's topics; then the topics' names."""
        if not images:
            raise InputError(f"{self.path}: has no Image or CompressedImage topic")
        calibrated = [
            next((name for name in (topic, f"{topic}/compressed") if name in images), "")
            for topic in (*(self._rig.image_topics if self._rig else ()), "", "")
        ]
        partners = {
            name: name.replace(left, right)
            for name in images
            for left, right in (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"))
            if left in name and name.replace(left, right) in images
        }
        named = next(iter(partners)) if len(partners) == 1 and len(images) == 2 else ""
        left = self._choose(images, config.image_topic or calibrated[0] or named, "image_topic")
        right = config.right_image_topic or calibrated[1] or partners.get(left, "")
        return left, self._choose(images, right, "right_image_topic") if right else ""

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        pairer = StereoPairer()
        with _reading(self.path) as reader:
            topics = (self._left, self._right, self._imu)
            wanted = [link for link in reader.connections if link.topic in topics]
            for link, _, raw in reader.messages(wanted):
                message = reader.deserialize(raw, link.msgtype)
                if link.topic == self._imu:
                    yield imu_from_message(message)
                    continue
                decode = partial(image_from_message, message, f"{self.path}, {link.topic}")
                image = StoredFrame(stamp_of(message), decode)
                yield from pairer.add(image, link.topic == self._right) if self._right else [image]
        yield from pairer.flush()

    def scans(self) -> Iterator[Scan]:
        if not self._scan_topics:
            raise InputError(f"{self.path}: has no PointCloud2 topic")
        topic = self._choose(self._scan_topics, self._wanted_scan_topic, "scan_topic")
        with _reading(self.path) as reader:
            for link, _, raw in reader.messages(
                [link for link in reader.connections if link.topic == topic]
            ):
                yield scan_from_message(
                    reader.deserialize(raw, link.msgtype), f"{self.path}, {topic}"
                )

    def sources(self) -> list[tuple[str, str]]:
        chosen = {
            "image_topic": self._left,
            "right_image_topic": self._right,
            "imu_topic": self._imu,
        }
        return [(setting, topic) for setting, topic in chosen.items() if topic]

    def calibration(self) -> Rig:
        if self._rig is None:
            raise InputError(f"{self.path}: a bag holds no calibration; give one with --calib")
        return self._rig

    def reference_poses(self) -> Trajectory | None:
        table = (self.path if self.path.is_dir() else self.path.parent) / _REFERENCE_NAME
        return read_trajectory(table) if table.exists() else None
