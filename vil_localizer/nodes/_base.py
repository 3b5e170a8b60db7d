"""What the four nodes share: parameters, guarded callbacks and diagnostics."""

import logging
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2

from ..config import make_config
from ..errors import ConfigError, VilError
from ..formats import read_calibration, read_config
from . import _topics
from ._codec import decode

_Record = TypeVar("_Record")
_OWN_PARAMETERS = ("calib", "map", "config", "initial_pose", "robots")
_ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides.")
_PROBLEM_LIFE_S = 3.0
_WARNING_PERIOD_S = 5.0

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
Health = tuple[bytes, str, Mapping[str, object]]


class _ToRosLog(logging.Handler):
    def __init__(self, node: Node) -> None:
        super().__init__(logging.WARNING)
        self._node = node

    def emit(self, record: logging.LogRecord) -> None:
        self._node.get_logger().warning(record.getMessage())


class StageNode(Node):
    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        logging.getLogger("vil_localizer").handlers = [_ToRosLog(self)]
        given = {
            key: parameter.value
            for key, parameter in self.get_parameters_by_prefix("").items()
            if not key.startswith(_ROS_PARAMETERS)
        }
        self.paths = {key: str(given.pop(key, "")) for key in _OWN_PARAMETERS}
        from_file = read_config(self.paths["config"] or None).model_dump()
        self.config = make_config(from_file | given, f"parameters of {name}")
        for key, value in (self.paths | self.config.model_dump()).items():
            if not self.has_parameter(key):
                self.declare_parameter(key, value)
            self.set_descriptor(key, ParameterDescriptor(read_only=True, dynamic_typing=True))
        if not self.paths["calib"]:
            raise ConfigError(f"{name}: set the parameter 'calib' to the calibration's path")
        rig = read_calibration(self.paths["calib"])
        self.rig = rig.in_use(self.config.use_stereo)

        self._problem, self._problem_time, self._warning_time = (
            "",
            -_PROBLEM_LIFE_S,
            -_WARNING_PERIOD_S,
        )
        self._diagnostics = self.create_publisher(
            DiagnosticArray, _topics.DIAGNOSTICS, _topics.EVERY_FRAME
        )
        self.every(1.0, self.report_health)

    def health(self) -> Health:
        """The level, what is going on, and figures."""
        return OK, "running", {}

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        """On the wall clock, so that a silent /clock cannot silence the diagnostics."""
        self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def guarded(self, callback: Callable[[Any], None]) -> Callable[[Any], None]:
        """A bad message is reported, and the node carries on."""

        def call(message: Any) -> None:
            try:
                callback(message)
            except VilError as error:
                self._problem, self._problem_time = str(error), time.monotonic()
                self._warn(self._problem)

        return call

    def listen(
        self, topic: str, kind: type[_Record], callback: Callable[[_Record], None], qos: QoSProfile
    ) -> None:
        """Subscribe to another stage's records."""
        self.create_subscription(
            PointCloud2, topic, self.guarded(lambda m: callback(decode(m, kind))), qos
        )

    def report_health(self) -> None:
        level, text, figures = self.health()
        if time.monotonic() - self._problem_time < _PROBLEM_LIFE_S:
            level, text = ERROR, self._problem
        if level == ERROR:
            self._warn(text)
        status = DiagnosticStatus(
            level=level,
            name=f"vil_localizer: {self.get_name()}",
            message=text,
            hardware_id=self.get_namespace(),
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warning_time > _WARNING_PERIOD_S:
            self._warning_time = time.monotonic()
            self.get_logger().warning(text)
