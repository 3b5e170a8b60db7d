"""A node that only looks at a running graph, for `vil doctor` and `vil wait`."""

import importlib
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..config import Config
from ..doctor import Finding, Level, failed
from ..doctor.robot import Survey
from . import topics
from .plumbing import ERROR, OK, LeanExecutor, TfListener

_DISCOVERY_S, _ANSWER_S = 1.5, 5.0
_DEPTH = 1000  # so that the observer's own slowness loses nothing


def _message_class(name: str) -> type:
    package, _, kind = name.rpartition("/")
    return getattr(importlib.import_module(package.replace("/", ".")), kind)


class Observer(Node):
    def __init__(self) -> None:
        super().__init__(f"vil_observer_{os.getpid()}")
        self._spinner = LeanExecutor()
        self._spinner.add_node(self)
        self._reports: dict[str, Any] = {}

    def await_transform(self, target: str, source: str, timeout_s: float | None) -> bool:
        tf = TfListener(self)

        def is_there() -> bool:
            tf.refresh()
            return tf.look_up(target, source) is not None

        return self._spin(math.inf if timeout_s is None else timeout_s, is_there)

    def other_nodes(self) -> list[str]:
        """Their full names, once discovery has had its time."""
        self._spin(_DISCOVERY_S)
        names = self.get_node_names_and_namespaces()
        return [
            f"{space.rstrip('/')}/{name}"
            for name, space in names
            if not name.startswith(("_", "vil_observer"))
        ]

    def parameters_of(self, node: str) -> dict[str, Any]:
        """A stage's settings, and its `calib`. Empty if it does not answer."""
        client = self.create_client(GetParameters, f"{node}/get_parameters")
        names = [*Config.model_fields, "calib"]
        if self._spin(_ANSWER_S, client.service_is_ready):
            future = client.call_async(GetParameters.Request(names=names))
            if self._spin(_ANSWER_S, future.done):
                values = map(parameter_value_to_python, future.result().values)
                return {k: v for k, v in zip(names, values, strict=False) if v is not None}
        return {}

    def survey(self, config: Config, namespace: str, seconds: float) -> Survey:
        """Listen to the topics that nodes with these settings would."""
        types = {name: kinds[0] for name, kinds in self.get_topic_names_and_types()}
        types = {name: kind for name, kind in types.items() if self.count_publishers(name)}
        survey = Survey(types, self._with_full_topics(config, namespace, types), is_live=True)
        for topic in survey.wanted_topics:
            self._follow(survey, topic, partial(self._on_message, survey, topic))
        for topic in {"/tf", "/tf_static"} & set(types):
            self._follow(survey, topic, partial(self._on_tf, survey, topic == "/tf_static"))
        self.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, self._on_reports, _DEPTH)
        self._spin(seconds)
        return survey

    def check_nodes(self, names: list[str]) -> Iterator[Finding]:
        """Clashes of names, and what our nodes said of themselves during the survey."""
        for name, count in Counter(names).items():
            if count > 1:
                remedy = "stop one; beside Nav2, use nav2.launch.py or amcl:=true"
                yield failed("nodes", f"{count} are named {name}", remedy)
        for name, status in sorted(self._reports.items()):
            level = {OK: Level.OK, ERROR: Level.FAIL}.get(status.level, Level.WARN)
            text, _, remedy = status.message.partition("; ")
            yield Finding(level, name, text, remedy)

    @staticmethod
    def _with_full_topics(config: Config, namespace: str, types: dict[str, str]) -> Config:
        def full(topic: str) -> str:
            return topic if not topic or topic.startswith("/") else f"{namespace}/{topic}"

        left, right = map(full, topics.image_topics(config))
        names = {
            "image_topic": left,
            "right_image_topic": right if config.right_image_topic or right in types else "",
            "imu_topic": full(config.imu_topic or topics.IMU),
            "accel_topic": full(config.accel_topic),
            "wheel_topic": full(config.wheel_topic),
            "fix_topic": full(config.fix_topic),
        }
        return config.model_copy(update=names)

    def _follow(self, survey: Survey, topic: str, callback: Callable[[Any], None]) -> None:
        offers = [each.qos_profile for each in self.get_publishers_info_by_topic(topic)]
        qos = QoSProfile(depth=_DEPTH)
        if any(offer.reliability != ReliabilityPolicy.RELIABLE for offer in offers):
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
            survey.best_effort.add(topic)
        is_latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        if topic == "/tf_static" or (is_latched and topic.endswith("camera_info")):
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        self.create_subscription(_message_class(survey.types[topic]), topic, callback, qos)

    @staticmethod
    def _on_message(survey: Survey, topic: str, message: Any) -> None:
        survey.streams[topic].add(message, time.time_ns())

    @staticmethod
    def _on_tf(survey: Survey, is_static: bool, message: Any) -> None:
        survey.add_transforms(message, time.time_ns(), is_static)

    def _on_reports(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if (name := status.name.removeprefix("vil_localizer: ")) != status.name:
                self._reports[f"{status.hardware_id.rstrip('/')}/{name}"] = status

    def _spin(self, seconds: float, is_done: Callable[[], object] = lambda: False) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > deadline:
                return False
            self._spinner.spin_once(timeout_sec=0.1)
        return True
