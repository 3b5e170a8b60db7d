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

from ...config import make_config
from ...errors import VilError
from ...formats import read_config
from .. import topics
from .codec import decode
from .inbox import Inbox, always

_Record = TypeVar("_Record")
_OWN_PARAMETERS = ("calib", "map", "config", "initial_pose", "pose_file", "managed", "robots")
_ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides.")
_CHORE_PERIOD_S, _REPORT_PERIOD_S = 0.5, 1.0
_PROBLEM_LIFE_S = 3.0
_WARNING_PERIOD_S, _GRACE_S = 5.0, 10.0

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
        self.is_managed = self.paths["managed"].lower() == "true"
        from_file = read_config(self.paths["config"] or None).model_dump()
        self.config = make_config(from_file | given, f"parameters of {name}")
        for key, value in (self.paths | self.config.model_dump()).items():
            if not self.has_parameter(key):
                self.declare_parameter(key, value)
            self.set_descriptor(key, ParameterDescriptor(read_only=True, dynamic_typing=True))

        self.lasting_fault = ""  # reported in place of `health`
        self.chores: list[Callable[[], None]] = []  # done twice a second
        self._problem, self._problem_time = "", -_PROBLEM_LIFE_S
        self._warning_time, self._report_time = -_WARNING_PERIOD_S, time.monotonic()
        self.note_start()
        self._diagnostics = self.create_publisher(
            DiagnosticArray, topics.DIAGNOSTICS, topics.EVERY_FRAME
        )
        # On the wall clock, so that a silent /clock cannot silence the diagnostics.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_CHORE_PERIOD_S, self._do_chores, clock=steady)

    def note_start(self) -> None:
        """What is missing at the start is mostly on its way: a driver, or another node."""
        self._start_time = time.monotonic()

    def health(self) -> Health:
        """The level, what is going on, and figures."""
        return OK, "running", {}

    def _do_chores(self) -> None:
        for chore in self.chores:
            chore()
        if time.monotonic() - self._report_time > _REPORT_PERIOD_S - _CHORE_PERIOD_S / 2:
            self.report_health()

    def guarded(self, callback: Callable[[Any], None]) -> Callable[[Any], None]:
        """A bad message is reported, and the node carries on."""

        def call(message: Any) -> None:
            try:
                callback(message)
            except VilError as error:
                self.report_problem(error)

        return call

    def report_problem(self, error: VilError) -> None:
        self._problem, self._problem_time = str(error), time.monotonic()
        self._warn(self._problem)

    def listen(
        self,
        topic: str,
        kind: type[_Record],
        callback: Callable[[_Record], None],
        qos: QoSProfile,
        is_urgent: Callable[[], bool] = always,
    ) -> Inbox:
        """Subscribe to another stage's records."""
        on_message = self.guarded(lambda message: callback(decode(message, kind)))
        return Inbox(self, PointCloud2, topic, on_message, qos, is_urgent)

    def keep(self, topic: str, kind: type, qos: QoSProfile) -> None:
        """Hold on to another node's last word, for its successor."""
        keeper = self.create_publisher(kind, topics.kept(topic), topics.LATCHED)
        self.create_subscription(kind, topic, keeper.publish, qos)

    def report_health(self) -> None:
        self._report_time = time.monotonic()
        level, text, figures = (
            (ERROR, self.lasting_fault, {}) if self.lasting_fault else self.health()
        )
        if time.monotonic() - self._problem_time < _PROBLEM_LIFE_S:
            level, text = ERROR, self._problem
        if level == ERROR and time.monotonic() - self._start_time > _GRACE_S:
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
