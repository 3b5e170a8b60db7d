"""A tree of TF frames, for bags and for installations without tf2_ros."""

import math
from collections import deque
from typing import Any

import numpy as np

from ..._base import Array
from ...geometry import Trajectory, from_position_quaternion, invert
from ..stamps import stamp_of

_KEPT_TRANSFORMS = 200


def _parts_of(message: Any) -> tuple[Any, Any]:
    if hasattr(message, "position"):
        return message.position, message.orientation
    return message.translation, message.rotation


def matrix_of(message: Any) -> Array:
    """Convert a geometry_msgs Transform or Pose, of rclpy or of rosbags."""
    p, q = _parts_of(message)
    return from_position_quaternion(np.array([p.x, p.y, p.z]), np.array([q.x, q.y, q.z, q.w]))


def is_valid(message: Any) -> bool:
    p, q = _parts_of(message)
    return abs(p.x + p.y + p.z) < np.inf and 0.9 < math.hypot(q.x, q.y, q.z, q.w) < 1.1


class _Joint:
    def __init__(self, parent: str, is_static: bool) -> None:
        self.parent, self.is_static = parent, is_static
        self.history: deque[tuple[int, Any]] = deque(maxlen=1 if is_static else _KEPT_TRANSFORMS)

    def at(self, stamp_ns: int | None) -> Array | None:
        if self.is_static or stamp_ns is None:
            return matrix_of(self.history[-1][1])
        after = next((k for k, (stamp, _) in enumerate(self.history) if stamp >= stamp_ns), None)
        if after is None or self.history[0][0] > stamp_ns:
            return None
        stamps, transforms = zip(self.history[max(after - 1, 0)], self.history[after], strict=True)
        span = Trajectory(np.array(stamps), np.array([matrix_of(t) for t in transforms]))
        return span.at(np.array([stamp_ns]))[0]


class FrameTree:
    def __init__(self) -> None:
        self._joints: dict[str, _Joint] = {}

    def add(self, message: Any, is_static: bool) -> None:
        """Take a TransformStamped. One that goes back in time begins its joint's history anew."""
        if not is_valid(message.transform):
            return
        parent, child = message.header.frame_id.lstrip("/"), message.child_frame_id.lstrip("/")
        joint, stamp_ns = self._joints.get(child), stamp_of(message)
        if joint is None or joint.parent != parent or stamp_ns < joint.history[-1][0]:
            joint = self._joints[child] = _Joint(parent, is_static)
        joint.history.append((stamp_ns, message.transform))

    def look_up(self, target: str, source: str, stamp_ns: int | None = None) -> Array | None:
        """T_target_source at that time, or the latest. None if it is not known."""
        lines = [self._ancestry(frame.lstrip("/")) for frame in (target, source)]
        common = next((frame for frame in lines[0] if frame in lines[1]), None)
        if common is None:
            return None
        poses = [np.eye(4), np.eye(4)]
        for side, line in enumerate(lines):
            for frame in line[: line.index(common)]:
                if (T_parent_child := self._joints[frame].at(stamp_ns)) is None:
                    return None
                poses[side] = T_parent_child @ poses[side]
        return invert(poses[0]) @ poses[1]

    def _ancestry(self, frame: str) -> list[str]:
        line = [frame]
        while line[-1] in self._joints and self._joints[line[-1]].parent not in line:
            line.append(self._joints[line[-1]].parent)
        return line
