"""Runs the nodes as processes over DDS on a private domain of this machine, and listens to them."""

import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rclpy
from rclpy.executors import SingleThreadedExecutor

from vil_localizer.formats import stamp_of
from vil_localizer.geometry import Trajectory
from vil_localizer.nodes.conversions import transform_from

PRIVATE = {
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
    "ROS_DOMAIN_ID": str(10 + os.getpid() % 90),
}


class RosGraph(ExitStack):
    """`heard[topic]` lists a topic's messages, and `arrivals[topic]` when each came."""

    def __init__(self, check_fields: bool = True) -> None:
        super().__init__()
        os.environ.update(PRIVATE)
        self._environment = os.environ | {"ROS_PYTHON_CHECK_FIELDS": str(int(check_fields))}
        context = rclpy.Context()
        rclpy.init(context=context)
        self.callback(context.try_shutdown)
        self.node = rclpy.create_node("listener", context=context)
        self.callback(self.node.destroy_node)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self.heard: dict[str, list[Any]] = defaultdict(list)
        self.arrivals: dict[str, list[float]] = defaultdict(list)

    def listen(self, topic: str, kind: type, qos: Any = 200) -> None:
        def keep(message: Any) -> None:
            self.heard[topic].append(message)
            self.arrivals[topic].append(time.time())

        self.node.create_subscription(kind, topic, keep, qos)

    def vil(self, *arguments: str | Path, **options: Any) -> subprocess.Popen:
        return self._start("vil_localizer", *arguments, **options)

    def start_node(self, name: str, namespace: str = "/", **parameters: object) -> subprocess.Popen:
        flags = [part for key, value in parameters.items() for part in ("-p", f"{key}:={value}")]
        return self._start(
            "vil_localizer.nodes", name, "--ros-args", "-r", f"__ns:={namespace}", *flags
        )

    def _start(self, module: str, *arguments: str | Path, **options: Any) -> subprocess.Popen:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(command, env=self._environment, **options)
        self.callback(self._stop, process)
        return process

    def spin_until(self, done: Callable[[], object], timeout_s: float = 240.0) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline:
                raise TimeoutError(f"heard only { {t: len(m) for t, m in self.heard.items()} }")
            self._executor.spin_once(timeout_sec=0.005)

    def spin_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self.spin_until(lambda: time.monotonic() > deadline, seconds + 1)

    def wait_for_stages(self, namespace: str = "") -> None:
        inputs = ("/vil/tracks", "/vil/keypoints", "/vil/matches", "/cam0/image_raw")
        self.spin_until(
            lambda: all(self.node.count_subscribers(namespace + topic) for topic in inputs)
        )

    def play(self, recording: Path, *options: str | Path) -> None:
        player = self.vil("play", recording, "--wait", "240", *options)
        self.spin_until(lambda: player.poll() is not None, 600)
        self.spin_for(0.5)

    def poses(self, topic: str = "/vil/pose") -> Trajectory:
        messages = self.heard[topic]
        poses = [transform_from(message.pose.pose) for message in messages]
        return Trajectory(np.array([stamp_of(m) for m in messages]), np.reshape(poses, (-1, 4, 4)))

    @staticmethod
    def _stop(process: subprocess.Popen) -> None:
        if process.poll() is None:
            family = psutil.Process(process.pid).children(recursive=True)
            process.terminate()
            for straggler in psutil.wait_procs(family, timeout=10)[1]:
                straggler.kill()
            process.wait(10)
