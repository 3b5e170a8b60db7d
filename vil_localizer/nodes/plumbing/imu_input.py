"""The IMU's one topic, or its two, as whole samples."""

from collections.abc import Callable

from sensor_msgs.msg import Imu

from ...formats.recordings import ImuStream
from ...messages import ImuSample
from .. import topics
from .base import StageNode
from .sensor_input import SensorInput
from .wire import read_imu


class ImuInput:
    """Unless `is_urgent`, samples wait until `drain` takes them in one batch."""

    def __init__(
        self, node: StageNode, callback: Callable[[ImuSample], None], is_urgent: Callable[[], bool]
    ) -> None:
        topic, accel_topic = node.config.imu_topic or topics.IMU, node.config.accel_topic
        self._stream, self._callback = ImuStream(topic, bool(accel_topic)), callback
        self.frame, self.stamp_ns = "", 0
        self.inputs = [
            SensorInput(node, name, (Imu,), topics.IMU_DEPTH, handler, is_urgent, raw=True)
            for name, handler in ((topic, self._on_imu), (accel_topic, self._on_acceleration))
            if name
        ]

    @property
    def note(self) -> str:
        return self._stream.note

    def drain(self) -> None:
        for each in self.inputs:
            each.drain()

    def _on_imu(self, message: bytes) -> None:
        reading, self.frame = read_imu(message)
        self.stamp_ns = reading.stamp_ns
        for sample in self._stream.add(reading):
            self._callback(sample)

    def _on_acceleration(self, message: bytes) -> None:
        for sample in self._stream.add_acceleration(read_imu(message)[0]):
            self._callback(sample)
