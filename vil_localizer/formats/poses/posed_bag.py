"""What a bag says of poses and frames, beside its sensors' data."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import Trajectory, invert
from ..recordings import Recording, messages_in, topic_types
from ..stamps import stamp_of
from .tf_history import PoseLog, TfHistory

_POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "nav_msgs/msg/Path",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)


def _pose_in(message: Any) -> Any:
    pose = message.transform if hasattr(message, "transform") else message.pose
    return getattr(pose, "pose", pose)


class PosedBag:
    """A recording that is no bag has no topics, and an empty TF."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._sources = recording, dict(recording.sources())
        self.is_bag = "image_topic" in self._sources
        self._types = topic_types(recording.path) if self.is_bag else {}

    @property
    def pose_topics(self) -> list[str]:
        return sorted(name for name, kind in self._types.items() if kind in _POSE_TYPES)

    @cached_property
    def tf(self) -> TfHistory:
        kinds = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"
        return TfHistory(self._messages([n for n, kind in self._types.items() if kind in kinds]))

    def poses_on(self, topic: str) -> tuple[Trajectory, str, str]:
        """The poses, the frame that they are in, and whose they are, if the messages say."""
        log, parent, child = PoseLog(), "", ""
        for _, message in self._messages([topic]):
            parent, child = message.header.frame_id, getattr(message, "child_frame_id", "")
            if hasattr(message, "poses"):  # the last path is the best: it has every loop closed
                log = PoseLog()
            for stamped in getattr(message, "poses", [message]):
                log.add(stamp_of(stamped), _pose_in(stamped))
        if len(poses := log.trajectory()) < 2:
            raise InputError(f"{topic} has no two valid poses with different stamps")
        return poses, parent.lstrip("/"), child.lstrip("/")

    def sensor_tied_to(self, frame: str) -> tuple[str, Array]:
        """The IMU's frame, or else the camera's, if TF ties it to this; and T_sensor_imu."""
        names = [self._frame_of(key) for key in ("imu_topic", "image_topic")]
        if names[0] and self.tf.connects(frame, names[0]):
            return names[0], np.eye(4)
        if names[1] and self.tf.connects(frame, names[1]):
            return names[1], invert(self._recording.calibration().lead.T_imu_camera)
        raise InputError(
            f"nothing ties '{frame}' to the IMU or the camera: "
            f"{self.tf.gap(frame, names[0] or names[1])}"
        )

    def _frame_of(self, source: str) -> str:
        for _, message in self._messages([self._sources.get(source, "")]):
            return str(message.header.frame_id).lstrip("/")
        return ""

    def _messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        return messages_in(self._recording.path, topics) if self.is_bag else iter(())
