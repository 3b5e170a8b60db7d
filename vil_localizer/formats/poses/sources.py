"""Turns poses of any frame, from any source, into those of a recording's IMU."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._base import Array
from ...config import Config
from ...errors import InputError
from ...geometry import Trajectory, invert, merged
from ..recordings import Recording
from ..trajectories import read_trajectory
from .posed_bag import PosedBag

TF = "tf"
_log = logging.getLogger(__name__)
_MOUNT_REMEDY = "record /tf_static, or give the IMU's pose in that frame with --poses-mount"


def has_slam_tf(recording: Recording, config: Config) -> bool:
    """Whether a SLAM or a localizer placed the base in the map while this was recorded."""
    return PosedBag(recording).tf.is_corrected(config.map_frame, config.base_frame)


def imu_poses(
    recording: Recording,
    sources: Sequence[str],
    config: Config,
    frame: str = "",
    T_frame_imu: Array | None = None,
) -> Trajectory:
    """The IMU's poses in the map. A source is "tf", a topic or a file.

    `frame` says whose poses the sources hold. By default a file holds the IMU's, and a topic
    those of its child frame or the base. `T_frame_imu` stands in for the recording's own mount.
    """
    reader = _Reader(recording, config, frame.lstrip("/"), T_frame_imu)
    return merged([reader.read(source) for source in sources])


def _carried(poses: Trajectory, T_body_other: Array) -> Trajectory:
    return Trajectory(poses.stamps_ns, poses.poses @ T_body_other)


class _Reader:
    def __init__(
        self, recording: Recording, config: Config, frame: str, T_frame_imu: Array | None
    ) -> None:
        self._recording, self._config, self._bag = recording, config, PosedBag(recording)
        self._frame, self._T_frame_imu = frame, T_frame_imu

    def read(self, source: str) -> Trajectory:
        is_tf, is_topic = source in (TF, "/tf"), source in self._bag.pose_topics
        in_file = None if is_tf or is_topic else self._read_file(source)
        try:
            if in_file is not None:
                return self._of_imu(in_file, self._frame) if self._frame else self._mounted(in_file)
            return self._from_tf() if is_tf else self._from_topic(source)
        except InputError as error:
            raise InputError(f"{self._recording.path}: {error}") from None

    def _read_file(self, source: str) -> Trajectory:
        if not Path(source).exists() and not Path(source).suffix:
            topics = ", ".join(self._bag.pose_topics) or "none"
            raise InputError(
                f"{source}: no such file, and no such topic of poses in {self._recording.path}, "
                f"which has {topics}"
            )
        return read_trajectory(source, self._recording)

    def _from_tf(self) -> Trajectory:
        tf, map_frame = self._bag.tf, self._config.map_frame
        frame = self._frame or self._config.base_frame
        if not tf.connects(map_frame, frame):
            raise InputError(
                f"has no poses of '{frame}' in '{map_frame}': {tf.gap(map_frame, frame)}; record "
                "/tf and /tf_static while the SLAM runs, or set map_frame and base_frame"
            )
        if self._T_frame_imu is not None:
            return self._mounted(tf.trajectory(map_frame, frame))
        sensor, T_sensor_imu = self._sensor_tied_to(frame)
        return _carried(tf.trajectory(map_frame, sensor), T_sensor_imu)

    def _from_topic(self, topic: str) -> Trajectory:
        poses, parent, child = self._bag.poses_on(topic)
        tf, map_frame = self._bag.tf, self._config.map_frame
        if parent != map_frame and tf.connects(map_frame, parent):
            T_map_parent = tf.at(map_frame, parent, poses.stamps_ns)
            rows = np.isin(poses.stamps_ns, T_map_parent.stamps_ns)
            poses = Trajectory(T_map_parent.stamps_ns, T_map_parent.poses @ poses.poses[rows])
        elif parent != map_frame:
            _log.warning("%s is in the frame '%s', and so the map will be", topic, parent)
        return self._of_imu(poses, self._frame or child or self._config.base_frame)

    def _mounted(self, poses: Trajectory) -> Trajectory:
        return poses if self._T_frame_imu is None else _carried(poses, self._T_frame_imu)

    def _of_imu(self, poses: Trajectory, frame: str) -> Trajectory:
        return _carried(self._filled(poses, frame), self._mount(frame))

    def _mount(self, frame: str) -> Array:
        """T_frame_imu."""
        if self._T_frame_imu is not None:
            return self._T_frame_imu
        if frame == "imu0":
            return np.eye(4)
        if frame == "cam0":
            return invert(self._recording.calibration().lead.T_imu_camera)
        is_base = frame == self._config.base_frame and not self._bag.is_bag
        if is_base and (T_imu_base := self._recording.base_mount()) is not None:
            return invert(T_imu_base)
        sensor, T_sensor_imu = self._sensor_tied_to(frame)
        return self._bag.tf.fixed(frame, sensor) @ T_sensor_imu

    def _sensor_tied_to(self, frame: str) -> tuple[str, Array]:
        try:
            return self._bag.sensor_tied_to(frame)
        except InputError as error:
            raise InputError(f"{error}; {_MOUNT_REMEDY}") from None

    def _filled(self, poses: Trajectory, frame: str) -> Trajectory:
        """A SLAM may state a pose every half metre. Between those, the odometry is followed."""
        middles = poses.stamps_ns[:-1] + np.diff(poses.stamps_ns) // 2
        if poses.covers(middles).all() or not self._bag.tf.moves(self._config.odom_frame, frame):
            return poses
        odometry = self._bag.tf.trajectory(self._config.odom_frame, frame)
        known = odometry.covers(poses.stamps_ns)
        if known.sum() < 2:
            return poses
        fixes = poses.stamps_ns[known]
        T_map_odom = Trajectory(fixes, poses.poses[known] @ invert(odometry.at(fixes)))
        between = (odometry.stamps_ns > fixes[0]) & (odometry.stamps_ns < fixes[-1])
        stamps_ns = odometry.stamps_ns[between]
        filling = Trajectory(stamps_ns, T_map_odom.at(stamps_ns) @ odometry.poses[between])
        return merged([poses, filling])
