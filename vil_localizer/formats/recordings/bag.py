"""ROS 1 and ROS 2 bags as recordings."""

import logging
import re
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, cast

from ..._base import Array
from ...config import Config
from ...errors import InputError
from ...geometry import Rig, Trajectory
from ...messages import Event, ImuSample, Scan, StoredFrame
from ..calibration import CalibrationFile, FrameTree, RigAssembly, UnmountedRig, camera_info_topic
from ..stamps import stamp_of
from ..trajectories import read_trajectory
from .images import encoding_of, image_from_message
from .imu_stream import ImuStream
from .recording import Recording, StereoPairer, imu_from_message
from .scans import scan_from_message
from .storage import BagReader
from .vehicle import fix_from_message, wheels_from_message

_log = logging.getLogger(__name__)
_REFERENCE_NAME = "groundtruth.tum"
_PEEKED_MESSAGES = 20
_PEEKED_TRANSFORMS = 500  # ROS 1 repeats fixed transforms on /tf
_EYES = (
    ("left", "right"),
    ("Left", "Right"),
    ("cam0", "cam1"),
    ("image_00", "image_01"),
    ("image_02", "image_03"),
    *((f"{name}1", f"{name}2") for name in ("infra", "fisheye", "Infrared_", "Fisheye_")),
)


def _is_filled(vector: Array) -> bool:
    return bool((abs(vector) > 0).any())  # the part that a topic does not carry is zero or NaN


def _obvious_camera(images: list[str], partners: dict[str, str]) -> str:
    """The only camera, or the left of the only pair. Depth and compressed copies do not count."""
    cameras = [
        name
        for name in images
        if not re.search("depth|disparity|confidence", name, re.IGNORECASE)
        and not (name.endswith("/compressed") and name.removesuffix("/compressed") in images)
    ]
    lefts = [name for name in cameras if name not in map(partners.get, cameras)]
    return lefts[0] if len(lefts) == 1 else ""


class BagRecording(Recording):
    def __init__(
        self,
        path: Path,
        files: list[Path],
        stated: CalibrationFile,
        config: Config,
        may_lack_mount: bool,
    ) -> None:
        self.path, self._stated, self._config = path, stated, config
        self._bag = BagReader(path, files)
        self._topics = self._bag.topics
        images = self._topics_of("Image", "CompressedImage")
        self._left, self._right = self._image_topics(images, config)
        used = self._left, self._right if config.use_stereo else ""
        self._stated = stated.for_topics(used, images, self._image_size)
        self._rig = self._stated.rig(used, may_lack_mount)
        self._imu, self._accel = self._imu_topics(self._topics_of("Imu"))
        self.frame_count = self._topics[self._left].message_count
        self.has_imu, self.is_stereo = bool(self._imu), bool(self._right)

    def _topics_of(self, *kinds: str) -> list[str]:
        types = [f"sensor_msgs/msg/{kind}" for kind in kinds]
        return sorted(name for name, info in self._topics.items() if info.message_type in types)

    def _messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        return self._bag.messages(topics)

    def _first(self, topic: str, count: int = 1) -> list[Any]:
        return [message for _, message in islice(self._messages([topic]), count)]

    def _image_size(self) -> tuple[int, int] | None:
        for message in self._first(self._left):
            height, width = image_from_message(message, f"{self.path}, {self._left}").shape
            return width, height
        return None

    def _imu_topics(self, imus: list[str]) -> tuple[str, str]:
        """The gyroscope's topic, and the accelerometer's if it has its own."""
        imu, accel = self._config.imu_topic, self._config.accel_topic
        if not imus:
            return "", ""
        if (calibrated := self._stated.calibrated_imu_topic) in imus:
            imu = imu or calibrated
            if imu != calibrated and imu in imus:
                _log.warning(
                    "%s: is for the IMU on %s, not %s", self._stated.place, calibrated, imu
                )
        if accel or len(imus) == 1:
            others = [topic for topic in imus if topic != accel] or imus
            accel = accel and self._choose(imus, accel, "accel_topic")
            return self._choose(others, imu, "imu_topic"), accel
        firsts = {t: [imu_from_message(m) for m in self._first(t, _PEEKED_MESSAGES)] for t in imus}
        gyros = [t for t in imus if any(_is_filled(s.angular_velocity) for s in firsts[t])]
        accels = [t for t in imus if any(_is_filled(s.acceleration) for s in firsts[t])]
        imu = self._choose(
            imus if imu else [t for t in gyros if t in accels] or gyros or imus, imu, "imu_topic"
        )
        if imu in accels or not accels:
            return imu, ""
        return imu, self._choose([t for t in accels if t not in gyros] or accels, "", "accel_topic")

    def _choose(self, candidates: list[str], wanted: str, setting: str) -> str:
        if wanted in candidates or (not wanted and len(candidates) == 1):
            return wanted or candidates[0]
        cause = f"has no such topic as {wanted}" if wanted else "has several topics of one type"
        remedy = (
            f"set {setting} to one of {', '.join(candidates)}" if candidates else f"unset {setting}"
        )
        raise InputError(f"{self.path}: {cause}; {remedy}")

    def _image_topics(self, images: list[str], config: Config) -> tuple[str, str]:
        """The settings decide; then the calibration's topics; then the topics' names."""
        if not images:
            raise InputError(f"{self.path}: has no Image or CompressedImage topic")
        calibrated = self._stated.topics_among(images, config.image_topic)
        partners = {
            name: name.replace(left, right)
            for name in images
            for left, right in _EYES
            if left in name and name.replace(left, right) in images
        }
        named = _obvious_camera(images, partners)
        left = self._choose(images, config.image_topic or calibrated[0] or named, "image_topic")
        right = config.right_image_topic or calibrated[1] or partners.get(left, "")
        others = [name for name in images if name != left]
        if not right or (right not in others and not config.use_stereo):
            return left, ""
        if not others:
            raise InputError(f"{self.path}: has no such topic as {right}; set use_stereo to false")
        return left, self._choose(others, right, "right_image_topic")

    def frames(self) -> Iterator[StoredFrame]:
        return (event for event in self._events(()) if isinstance(event, StoredFrame))

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        return cast(Iterator[ImuSample | StoredFrame], self._events((self._imu, self._accel)))

    def all_events(self) -> Iterator[Event]:
        wheels, fixes = self._vehicle_topics()
        if wheels and self.base_mount() is None:
            raise InputError(
                f"{self.path}: the wheels need a TF from the IMU's frame to "
                f"'{self._config.base_frame}'; record /tf_static, or set base_frame"
            )
        return self._events((self._imu, self._accel), wheels, fixes)

    def _vehicle_topics(self) -> tuple[str, str]:
        wheels, fixes = self._config.wheel_topic, self._config.fix_topic
        odometries = [
            n for n, info in self._topics.items() if info.message_type == "nav_msgs/msg/Odometry"
        ]
        receivers = self._topics_of("NavSatFix")
        if fixes or len(receivers) == 1:
            fixes = self._choose(receivers, fixes, "fix_topic")
        return wheels and self._choose(odometries, wheels, "wheel_topic"), fixes

    def base_mount(self) -> Array | None:
        if not self._imu:
            return None
        imu_frame, frames = self._first(self._imu)[0].header.frame_id, [self._config.base_frame]
        if wheels := self._vehicle_topics()[0]:
            frames.append(self._first(wheels)[0].child_frame_id)
        mounts = (self._frame_tree.look_up(imu_frame, frame) for frame in frames)
        return next((mount for mount in mounts if mount is not None), None)

    def base_height(self) -> float:
        T_floor_base = self._frame_tree.look_up("base_footprint", self._config.base_frame)
        return 0.0 if T_floor_base is None else float(T_floor_base[2, 3])

    def _events(
        self, imu_topics: tuple[str, ...], wheels: str = "", fixes: str = ""
    ) -> Iterator[Event]:
        pairer = StereoPairer(by_arrival=bool(self._right) and self._bag.is_unstamped(self._left))
        imu = ImuStream(f"{self.path}, {self._imu}", bool(self._accel))
        if imu_topics:
            self._imu_stream = imu
        for topic, message in self._messages((self._left, self._right, *imu_topics, wheels, fixes)):
            if topic == self._imu:
                yield from imu.add(imu_from_message(message))
            elif topic == self._accel:
                yield from imu.add_acceleration(imu_from_message(message))
            elif topic == wheels:
                yield wheels_from_message(message)
            elif topic == fixes:
                yield from filter(None, [fix_from_message(message)])
            else:
                decode = partial(image_from_message, message, f"{self.path}, {topic}")
                image = StoredFrame(stamp_of(message), decode)
                yield from pairer.add(image, topic == self._right) if self._right else [image]
        yield from imu.flush()
        yield from pairer.flush()

    def scans(self) -> Iterator[Scan]:
        if not (candidates := self._topics_of("PointCloud2")):
            raise InputError(f"{self.path}: has no PointCloud2 topic")
        chosen = self._choose(candidates, self._config.scan_topic, "scan_topic")
        for topic, message in self._messages([chosen]):
            yield scan_from_message(message, f"{self.path}, {topic}")

    def sources(self) -> list[tuple[str, str]]:
        chosen = {
            "image_topic": self._left,
            "right_image_topic": self._right,
            "imu_topic": self._imu,
            "accel_topic": self._accel,
            **dict(zip(("wheel_topic", "fix_topic"), self._vehicle_topics(), strict=True)),
        }
        others = ", ".join(name for name in self._topics if name not in chosen.values())
        unstamped = ", ".join(t for t in chosen.values() if t and self._bag.is_unstamped(t))
        rows = [*chosen.items(), ("other topics", others), ("stamped on arrival", unstamped)]
        rows.append(("calibrated as", " and ".join(self._stated.names)))
        rows.append(("image encoding", encoding_of(self._first(self._left)[0])))
        return [row for row in rows if row[1]]

    def calibration(self) -> Rig:
        if isinstance(self._rig, UnmountedRig):
            try:
                self._rig = self._assembled(self._rig)
            except InputError as error:
                raise InputError(
                    f"{self.path}: {error}; give a whole calibration with --calib"
                ) from None
        return self._rig

    def _assembled(self, known: UnmountedRig) -> Rig:
        cameras = [topic for topic in (self._left, self._right) if topic][
            : 1 + self._config.use_stereo
        ]
        assembly = RigAssembly(known, cameras, self._imu or "any topic")
        for index, topic in enumerate(assembly.image_topics):
            assembly.camera_frames[index] = self._first(topic)[0].header.frame_id
            if assembly.needs_camera_info and camera_info_topic(topic) in self._topics_of(
                "CameraInfo"
            ):
                assembly.add_camera_info(index, self._first(camera_info_topic(topic))[0])
        if self._imu:
            assembly.imu_frame = self._first(self._imu)[0].header.frame_id
        return assembly.rig(self._frame_tree.look_up)

    @cached_property
    def _frame_tree(self) -> FrameTree:
        tree = FrameTree()
        for topic in (name for name in self._topics if name.endswith(("/tf", "/tf_static"))):
            for message in self._first(topic, _PEEKED_TRANSFORMS):
                for transform in message.transforms:
                    tree.add(transform, is_static=True)
        return tree

    def reference_poses(self) -> Trajectory | None:
        table = (self.path if self.path.is_dir() else self.path.parent) / _REFERENCE_NAME
        return read_trajectory(table, self) if table.exists() else None
