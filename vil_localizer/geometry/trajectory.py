"""Poses over time."""

from dataclasses import dataclass

import numpy as np

from .._base import NS_PER_S, Array
from .rotations import exp_rotation, log_rotation
from .transforms import make_transform

_MAX_GAP_NS = NS_PER_S // 4
_SAME_TIME_NS = 1_000_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    """(n,) increasing stamps and the (n, 4, 4) poses of a body at them."""

    stamps_ns: Array
    poses: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def positions(self) -> Array:
        return self.poses[:, :3, 3]

    def covers(self, stamps_ns: Array) -> Array:
        """Which stamps have a pose at that time, or poses close enough on both sides."""
        if len(self) == 0:
            return np.zeros(len(stamps_ns), bool)
        before, after = self._neighbours(stamps_ns)
        since, until = stamps_ns - self.stamps_ns[before], self.stamps_ns[after] - stamps_ns
        between = (since >= 0) & (until >= 0) & (since + until <= _MAX_GAP_NS)
        return between | (np.minimum(abs(since), abs(until)) <= _SAME_TIME_NS)

    def at(self, stamps_ns: Array) -> Array:
        """Interpolated poses; beyond its ends the trajectory stands still."""
        if len(stamps_ns) == 0:
            return np.empty((0, 4, 4))
        before, after = self._neighbours(stamps_ns)
        span = np.maximum(self.stamps_ns[after] - self.stamps_ns[before], 1)
        share = np.clip((stamps_ns - self.stamps_ns[before]) / span, 0, 1)[:, None]
        R0, R1 = self.poses[before, :3, :3], self.poses[after, :3, :3]
        R = R0 @ exp_rotation(share * log_rotation(R0.transpose(0, 2, 1) @ R1))
        p0, p1 = self.positions[before], self.positions[after]
        return make_transform(R, p0 + share * (p1 - p0))

    def _neighbours(self, stamps_ns: Array) -> tuple[Array, Array]:
        after = np.minimum(np.searchsorted(self.stamps_ns, stamps_ns), len(self) - 1)
        return np.maximum(after - 1, 0), after


def merged(trajectories: list[Trajectory]) -> Trajectory:
    stamps, rows = np.unique(np.concatenate([t.stamps_ns for t in trajectories]), return_index=True)
    return Trajectory(stamps, np.concatenate([t.poses for t in trajectories])[rows])
