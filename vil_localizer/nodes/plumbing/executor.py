"""rclpy's plain executor, made cheaper. Its EventsExecutor mishandles timers in 7.1."""

from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.waitable import Waitable


class LeanExecutor(SingleThreadedExecutor):
    def can_execute(self, entity: Any) -> bool:
        """Our only waitables are rclpy's QoS loggers, and they are most of each wait's cost."""
        return not isinstance(entity, Waitable) and super().can_execute(entity)
