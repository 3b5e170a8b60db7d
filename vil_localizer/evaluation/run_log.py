"""A run's estimates, written to disk as they come so that an interrupted run keeps them."""

from array import array
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from .._base import Array
from ..formats import format_stamp, tum_line
from ..geometry import Trajectory
from ..messages import Estimate, Status, StatusChange
from .keyframe_log import KeyframeLog

STATUSES = list(Status)
_AXES = ("x", "y", "z", "rx", "ry", "rz")


class _Poses:
    """Packed, so that an hour of frames takes a few megabytes."""

    def __init__(self) -> None:
        self._stamps, self._values = array("q"), array("d")

    def add(self, stamp_ns: int, T: Array) -> None:
        self._stamps.append(stamp_ns)
        self._values.frombytes(T.tobytes())

    def trajectory(self) -> Trajectory:
        return Trajectory(np.array(self._stamps), np.array(self._values).reshape(-1, 4, 4))


class RunLog(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._trajectory_file, self._odometry_file, self._covariance_file = (
            self.enter_context((folder / name).open("w", encoding="utf-8"))
            for name in ("trajectory.tum", "odometry.tum", "covariance.csv")
        )
        names = ",".join(f"{a}_{b}" for a in _AXES for b in _AXES)
        self._covariance_file.write(f"#stamp [s],{names}\n")
        self.in_map, self.in_odom = _Poses(), _Poses()
        self.stamps_ns, self.statuses, self.cpu_ms = array("q"), array("b"), array("f")
        self._covariances = array("d")
        self.changes: list[tuple[int, StatusChange]] = []  # with their frames' indices
        self.keyframes = KeyframeLog()

    @property
    def covariances(self) -> Array:
        return np.array(self._covariances).reshape(-1, 6, 6)

    def add(self, estimate: Estimate, cpu_seconds: float) -> None:
        stamp_ns = estimate.stamp_ns
        self.stamps_ns.append(stamp_ns)
        self.statuses.append(STATUSES.index(estimate.status))
        self.cpu_ms.append(1e3 * cpu_seconds)
        self.changes += [(len(self.stamps_ns) - 1, change) for change in estimate.changes]
        if estimate.odometry is not None:
            self.in_odom.add(stamp_ns, estimate.odometry.T_odom_imu)
            self._odometry_file.write(tum_line(stamp_ns, estimate.odometry.T_odom_imu))
        if estimate.T_map_imu is not None and estimate.covariance is not None:
            self.in_map.add(stamp_ns, estimate.T_map_imu)
            self._covariances.frombytes(estimate.covariance.tobytes())
            self._trajectory_file.write(tum_line(stamp_ns, estimate.T_map_imu))
            entries = ",".join(f"{value:.9g}" for value in estimate.covariance.ravel().tolist())
            self._covariance_file.write(f"{format_stamp(stamp_ns)},{entries}\n")
