"""All the TF of a bag, to be asked for whole trajectories."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import NS_PER_S, Array
from ...errors import InputError
from ...geometry import Trajectory, from_position_quaternion, invert
from ..calibration import is_valid
from ..stamps import stamp_of

_BUFFER_NS = 10 * NS_PER_S  # tf2 interpolates between transforms this far apart
_STILL = 1e-6
_LISTED_FRAMES = 8


class PoseLog:
    """Collects geometry_msgs Poses or Transforms, of which a bag may hold millions."""

    def __init__(self) -> None:
        self._stamps_ns, self._numbers = array("q"), array("d")

    def add(self, stamp_ns: int, pose: Any) -> None:
        if is_valid(pose):
            is_pose = hasattr(pose, "position")
            p, q = (
                (pose.position, pose.orientation) if is_pose else (pose.translation, pose.rotation)
            )
            self._stamps_ns.append(stamp_ns)
            self._numbers.extend((p.x, p.y, p.z, q.x, q.y, q.z, q.w))

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def trajectory(self) -> Trajectory:
        """Of poses with one stamp, the last is kept."""
        stamps_ns, rows = np.unique(np.array(self._stamps_ns)[::-1], return_index=True)
        table = np.array(self._numbers).reshape(-1, 7)[::-1][rows]
        return Trajectory(stamps_ns, from_position_quaternion(table[:, :3], table[:, 3:]))


@dataclass(frozen=True, eq=False)
class _Step:
    """From one frame of a chain to the next."""

    name: str
    poses: Trajectory

    @cached_property
    def changes(self) -> int:
        return int((np.abs(np.diff(self.poses.poses, axis=0)).max(axis=(1, 2)) > _STILL).sum())

    def is_known(self, stamps_ns: Array) -> Array:
        own = self.poses.stamps_ns
        after = np.clip(np.searchsorted(own, stamps_ns), 1, len(own) - 1)
        is_inside = (stamps_ns >= own[0]) & (stamps_ns <= own[-1])
        return is_inside & (own[after] - own[after - 1] <= _BUFFER_NS)


class TfHistory:
    """A transform that never changes holds at all times, on /tf as on /tf_static."""

    def __init__(self, messages: Iterable[tuple[str, Any]]) -> None:
        logs: dict[tuple[str, str], PoseLog] = defaultdict(PoseLog)
        for topic, message in messages:
            for each in message.transforms:
                link = each.header.frame_id.lstrip("/"), each.child_frame_id.lstrip("/")
                logs[link].add(0 if topic.endswith("_static") else stamp_of(each), each.transform)
        # Of two that claim one child, the more talkative is believed.
        links = sorted((link for link in logs if len(logs[link])), key=lambda x: len(logs[x]))
        self._parents = {child: (parent, logs[parent, child]) for parent, child in links}

    def connects(self, target: str, source: str) -> bool:
        return self._ancestry(target)[-1] == self._ancestry(source)[-1]

    def moves(self, target: str, source: str) -> bool:
        return self.connects(target, source) and any(s.changes for s in self._steps(target, source))

    def is_corrected(self, target: str, source: str) -> bool:
        """Whether the chain's first link changes, as a SLAM's does and a placeholder's does not."""
        steps = self._steps(target, source) if self.connects(target, source) else []
        return bool(steps and steps[0].changes)

    def fixed(self, target: str, source: str) -> Array:
        """T_target_source, which must not change."""
        T = np.eye(4)
        for step in self._steps(target, source):
            if step.changes:
                raise InputError(
                    f"'{source}' is not fixed to '{target}', since the TF {step.name} changes"
                )
            T = T @ step.poses.poses[0]
        return T

    def trajectory(self, target: str, source: str) -> Trajectory:
        """T_target_source, at the stamps of the link that changes most often."""
        if not self.moves(target, source):
            raise InputError(f"in its TF, '{source}' never moves in '{target}'")
        busiest = max(self._steps(target, source), key=lambda step: step.changes)
        return self.at(target, source, busiest.poses.stamps_ns)

    def at(self, target: str, source: str, stamps_ns: Array) -> Trajectory:
        """T_target_source, at those of the stamps where every link is known."""
        steps = self._steps(target, source)
        for step in (step for step in steps if step.changes):
            stamps_ns = stamps_ns[step.is_known(stamps_ns)]
            if not len(stamps_ns):
                raise InputError(
                    f"the TF {step.name} shares no time with the other poses; all publishers "
                    "must use one clock (check use_sim_time)"
                )
        poses = np.tile(np.eye(4), (len(stamps_ns), 1, 1))
        for step in steps:
            poses = poses @ step.poses.at(stamps_ns)
        return Trajectory(stamps_ns, poses)

    def gap(self, target: str, source: str) -> str:
        """In words, where the chain between two unconnected frames breaks."""
        frames = sorted({*self._parents, *(parent for parent, _ in self._parents.values())})
        if not frames:
            return "it has no /tf or /tf_static"
        for frame in (target, source):
            if frame.lstrip("/") not in frames:
                roots = sorted({self._ancestry(each)[-1] for each in frames})[:_LISTED_FRAMES]
                return f"its TF has no frame '{frame}', only those under {', '.join(roots)}"
        tops = [self._ancestry(frame)[-1] for frame in (target, source)]
        return f"its TF has no link from the tree of '{tops[0]}' to '{tops[1]}'"

    def _ancestry(self, frame: str) -> list[str]:
        line = [frame.lstrip("/")]
        while line[-1] in self._parents and self._parents[line[-1]][0] not in line:
            line.append(self._parents[line[-1]][0])
        return line

    def _steps(self, target: str, source: str) -> list[_Step]:
        if not self.connects(target, source):
            raise InputError(self.gap(target, source))
        up, down = self._ancestry(target), self._ancestry(source)
        steps = []
        for child in [f for f in up if f not in down] + [f for f in down if f not in up][::-1]:
            parent, log = self._parents[child]
            link = log.trajectory()
            poses = invert(link.poses) if child in up else link.poses
            steps.append(_Step(f"{parent} -> {child}", Trajectory(link.stamps_ns, poses)))
        return steps
