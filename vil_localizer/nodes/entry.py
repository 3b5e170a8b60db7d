"""Starts a node, and turns its errors into a line of text and an exit code."""

import importlib
import inspect
import os
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from .._process import (
    STOP_SIGNALS,
    dds_profile,
    few_collections,
    ignore_signals,
    interrupt_once,
    resume_collections,
    reuse_freed_memory,
    use_one_thread,
)
from ..errors import ConfigError, MissingDependencyError, VilError

USER_ERROR = 2  # the exit code of a mistake in a file or a parameter
NODE_CLASSES = {
    "features": "FeaturesNode",
    "map_server": "MapServerNode",
    "pose_solver": "PoseSolverNode",
    "fuser": "FuserNode",
}


def import_rclpy() -> Any:
    try:
        return importlib.import_module("rclpy")
    except ImportError:
        raise MissingDependencyError(
            "this needs ROS 2: source its setup.bash, or use the environment of `make setup`"
        ) from None


def _shut_down() -> None:
    with suppress(Exception):
        import_rclpy().try_shutdown()


@contextmanager
def ros_context() -> Iterator[None]:
    """Initializes rclpy. Ctrl-C and SIGTERM leave the block quietly."""
    rclpy = import_rclpy()
    from rclpy.signals import SignalHandlerOptions

    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    interrupt_once(_shut_down)
    try:
        yield
    except KeyboardInterrupt:
        ignore_signals()
    except Exception:
        if rclpy.ok():  # else it is the interrupt, surfacing from inside rclpy
            raise
    finally:
        rclpy.try_shutdown()


def make_player(*arguments: Any) -> Any:
    """A `Player`, whose module needs ROS and so cannot be offered by this package's `__init__`."""
    from .player import Player

    return Player(*arguments)


def make_observer() -> Any:
    """An `Observer`, likewise."""
    from .observer import Observer

    return Observer()


@contextmanager
def quick_start() -> Iterator[None]:
    """For a process that is to be a node. The node resumes collections when it is ready."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # spares a scan of all packages
    with few_collections():
        yield


def load_shared_code(names: Sequence[str]) -> None:
    """The modules of these stages, and the kernels that all of them use."""
    from ..geometry import warm_up_lenses, warm_up_rotations

    for name in names:
        importlib.import_module(f".{name}", __package__)
    warm_up_rotations()
    warm_up_lenses()
    inspect.getmodule(inspect.currentframe())  # as rclpy's logger does; the first call is slow


def _spin(node: Any, executor: Any) -> None:
    """Until a signal, which the node's timer lets it see."""
    signals = []
    executor.add_node(node)
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    resume_collections()
    node.get_logger().info("ready")
    while not signals:
        executor.spin_once()
    ignore_signals()


def _stage(name: str, restarts: int) -> tuple[Any, Any]:
    """The node and its executor."""
    use_one_thread()
    reuse_freed_memory()
    from rclpy.exceptions import NameValidationException

    from .plumbing import LeanExecutor

    module = importlib.import_module(f".{name}", __package__)
    try:
        with dds_profile(restarts):
            node = getattr(module, NODE_CLASSES[name])()
    except NameValidationException as error:
        raise ConfigError(f"{name}: {' '.join(str(error).replace('^', '').split())}") from None
    node.note_start()  # again, since loading its code may have used up its patience
    return node, LeanExecutor()


def _lifecycle() -> tuple[Any, Any]:
    from rclpy.executors import SingleThreadedExecutor

    from .amcl import AmclNode

    return AmclNode(), SingleThreadedExecutor()


def _made(name: str, restarts: int) -> tuple[Any, Any]:
    """What keeps a node from starting would do so again, so it counts as the user's to mend."""
    try:
        return _lifecycle() if name == "amcl" else _stage(name, restarts)
    except VilError:
        raise
    except ImportError as error:
        raise MissingDependencyError(f"{name}: {error}; run `vil doctor`") from None
    except Exception as error:
        if import_rclpy().ok():  # else it is an interrupt, surfacing from inside rclpy
            traceback.print_exc()
            raise VilError(f"{name} could not start: {error!r}; run `vil doctor`") from None
        raise


def run(name: str, restarts: int = 0) -> None:
    """`restarts` counts those of all the nodes that were started with this one."""
    try:
        with quick_start(), ros_context():
            _spin(*_made(name, restarts))
    except VilError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(USER_ERROR)


features, map_server, pose_solver, fuser = (partial(run, name) for name in NODE_CLASSES)
amcl = partial(run, "amcl")
