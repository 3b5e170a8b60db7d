"""Runs the nodes as processes over DDS on a private domain of this machine, and listens to them."""

import fcntl
import os
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from vil_localizer._base import NS_PER_S
from vil_localizer._process import dds_profile
from vil_localizer.formats import stamp_of
from vil_localizer.geometry import Trajectory
from vil_localizer.nodes.conversions import transform_from
from vil_localizer.nodes.plumbing import OnDemand, never

_DOMAINS = range(10, 100)  # whose ports are below Linux's ephemeral ones
_STOP_PATIENCE_S = 30


@contextmanager
def _free_domain() -> Iterator[int]:
    """A domain that no other graph on this machine holds."""
    for domain in _DOMAINS:
        path = Path(tempfile.gettempdir(), f"vil_localizer-domain-{domain}.lock")
        with open(os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield domain
            return
    raise RuntimeError("every ROS domain is taken")


def _threads_of(pid: int) -> list[str]:
    """Their folders in /proc, without the caller's own."""
    own = str(threading.get_native_id())
    try:
        return [f"/proc/{pid}/task/{tid}" for tid in os.listdir(f"/proc/{pid}/task") if tid != own]
    except (FileNotFoundError, ProcessLookupError):
        return []


def _is_computing(thread: str) -> bool:
    """Whether it is running, or waits only for a core or the disk."""
    try:
        with open(f"{thread}/stat", "rb", buffering=0) as stat:
            return stat.read(256).rpartition(b") ")[2][:1] in b"RD"
    except (FileNotFoundError, ProcessLookupError):  # it has ended
        return False


class Tap:
    """When each message of a topic was sent. It wakes no Python, and so disturbs little."""

    def __init__(self, node: Any, topic: str, kind: type, depth: int = 1000) -> None:
        self._sent_ns: dict[int, int] = {}
        self._subscription = node.create_subscription(
            kind, topic, lambda _: None, depth, callback_group=OnDemand(never)
        )

    def sent_ns(self) -> dict[int, int]:
        """By the messages' stamps. Call it before `depth` more have come."""
        handle, kind = self._subscription.handle, self._subscription.msg_type
        with handle:
            while taken := handle.take_message(kind, True):
                seconds, nanoseconds = struct.unpack_from("<iI", taken[0], 4)
                self._sent_ns[seconds * NS_PER_S + nanoseconds] = taken[1]["source_timestamp"]
        return self._sent_ns


class RosGraph(ExitStack):
    """`heard[topic]` lists a topic's messages, and `arrivals[topic]` when each came."""

    def __init__(self, check_fields: bool = True, has_profile: bool = False) -> None:
        super().__init__()
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        os.environ["ROS_DOMAIN_ID"] = str(self.enter_context(_free_domain()))
        self._environment = os.environ | {"ROS_PYTHON_CHECK_FIELDS": str(int(check_fields))}
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        self.callback(rclpy.try_shutdown)
        with dds_profile() if has_profile else nullcontext():
            self.node = rclpy.create_node("listener")
        self.callback(self.node.destroy_node)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._processes: list[subprocess.Popen] = []
        self._message_count = 0
        self.heard: dict[str, list[Any]] = defaultdict(list)
        self.arrivals: dict[str, list[float]] = defaultdict(list)

    def listen(self, topic: str, kind: type, qos: Any = 200) -> None:
        def keep(message: Any) -> None:
            self._message_count += 1
            self.heard[topic].append(message)
            self.arrivals[topic].append(time.time())

        self.node.create_subscription(kind, topic, keep, qos)

    def arrivals_ns(self, topic: str) -> dict[int, int]:
        """By the messages' stamps."""
        pairs = zip(self.heard[topic], self.arrivals[topic], strict=True)
        return {stamp_of(message): round(seconds * NS_PER_S) for message, seconds in pairs}

    def adopt(self, node: Any) -> Any:
        """Spin a node of this process along with the listener."""
        self._executor.add_node(node)
        self.callback(node.destroy_node)
        return node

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
        self._processes.append(process)
        self.callback(self._stop, process)
        return process

    def spin_until(
        self, done: Callable[[], object], timeout_s: float = 240.0, period_s: float = 0.005
    ) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline:
                raise TimeoutError(f"heard only { {t: len(m) for t, m in self.heard.items()} }")
            self._executor.spin_once(timeout_sec=period_s)

    def spin_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self.spin_until(lambda: time.monotonic() > deadline, seconds + 1)

    def settle(self) -> None:
        """Until the processes have nothing left to do, and all that they sent is in `heard`.

        It asks the scheduler, so it holds however little of the machine they get.
        """
        parents = [psutil.Process(each.pid) for each in self._processes if each.poll() is None]
        family = [psutil.Process(), *parents, *(c for each in parents for c in each.children())]
        quiet_at: list[int | None] = []
        busy = None

        def is_settled() -> bool:
            nonlocal busy
            if not (busy and _is_computing(busy)):  # which spares a look at a hundred others
                threads = (thread for each in family for thread in _threads_of(each.pid))
                busy = next(filter(_is_computing, threads), None)
            quiet_at.append(None if busy else self._message_count)
            # More than once, since work may pass to a thread that was looked at already.
            return quiet_at[-3:] == [self._message_count] * 3

        self.spin_until(is_settled)

    def subscriptions(self, topic: str, node: str) -> list[Any]:
        found = self.node.get_subscriptions_info_by_topic(topic)
        return [each for each in found if each.node_name == node]

    def wait_for_stages(self, namespace: str = "") -> None:
        inputs = {
            "/cam0/image_raw": "features",
            "/vil/keypoints": "map_server",
            "/vil/matches": "pose_solver",
            "/vil/tracks": "fuser",
        }
        self.spin_until(
            lambda: all(self.subscriptions(namespace + t, node) for t, node in inputs.items())
        )

    def play(self, recording: Path, *options: str | Path) -> None:
        player = self.vil("play", recording, "--wait", "240", *options)
        self.spin_until(lambda: player.poll() is not None, 600)
        self.settle()

    def poses(self, topic: str = "/vil/pose") -> Trajectory:
        messages = self.heard[topic]
        poses = [transform_from(message.pose.pose) for message in messages]
        return Trajectory(np.array([stamp_of(m) for m in messages]), np.reshape(poses, (-1, 4, 4)))

    @staticmethod
    def _stop(process: subprocess.Popen) -> None:
        if process.poll() is None:
            family = psutil.Process(process.pid).children(recursive=True)
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_PATIENCE_S)
            process.kill()
            process.wait()
            for straggler in family:
                with suppress(psutil.NoSuchProcess):
                    straggler.kill()
