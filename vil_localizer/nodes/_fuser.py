"""The `fuser` node."""

import time
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import Imu, PointCloud2

from ..errors import InputError
from ..formats._recording import imu_from_message
from ..formats._trajectory import parse_pose
from ..fusion import Fuser
from ..fusion._hint import read_rough_pose
from ..messages import Estimate, MapAnswer, Needs, Status, Tracks
from . import _conversions, _topics
from ._base import ERROR, OK, WARN, Health, StageNode
from ._codec import encode
from ._outputs import Outputs
from ._sensor_input import SensorInput

_SILENCE_S = 2.0
_ADVICE = {
    Status.INITIALIZING: (
        WARN,
        "initializing; hold the robot still, or move it with some acceleration",
    ),
    Status.ODOMETRY_ONLY: (WARN, "odometry only; show the camera a mapped place"),
    Status.LOCALIZED: (OK, "localized"),
    Status.LOST: (ERROR, "lost; return to a mapped place, or give an initial pose"),
}


class FuserNode(StageNode):
    def __init__(self) -> None:
        super().__init__("fuser")
        self._fuser, self._status = Fuser(self.rig, self.config), Status.INITIALIZING
        self._fuser.warm_up()
        if self.paths["initial_pose"]:
            self._fuser.set_initial_pose(parse_pose(self.paths["initial_pose"], "initial_pose"))
        self._tracks_time = self._estimate_time = time.monotonic()
        self._outputs = Outputs(self)
        self._predictions = self.create_publisher(
            PointCloud2, _topics.PREDICTION, _topics.NEWEST_QUERIES
        )
        self.listen(_topics.NEEDS, Needs, partial(setattr, self._fuser, "needs"), _topics.LATCHED)
        self.listen(_topics.TRACKS, Tracks, self._on_tracks, _topics.EVERY_FRAME)
        self.listen(_topics.ANSWER, MapAnswer, self._fuser.on_answer, _topics.EVERY_FRAME)
        on_initial_pose = self.guarded(self._on_initial_pose)
        self.create_subscription(
            PoseWithCovarianceStamped, _topics.INITIAL_POSE, on_initial_pose, 1
        )
        self._imu = SensorInput(
            self, self.config.imu_topic or _topics.IMU, (Imu,), _topics.IMU_DEPTH, self._on_imu
        )

    def health(self) -> Health:
        figures = {
            "status": self._status.value,
            "last restart": self._fuser.last_failure,
            **self._fuser.counts,
        }
        if self._imu.is_silent:
            return (
                ERROR,
                f"no IMU heard on {self._imu.topic}; start its driver, or set imu_topic",
                figures,
            )
        if time.monotonic() - self._tracks_time > _SILENCE_S:
            return ERROR, "no tracks heard; see the diagnostics of the features node", figures
        if self._tracks_time - self._estimate_time > _SILENCE_S:
            return (
                ERROR,
                "images and IMU have no time in common; stamp them with one clock",
                figures,
            )
        if self._status is Status.ODOMETRY_ONLY and not self._has_map:
            return OK, self._status.value, figures
        return (*_ADVICE[self._status], figures)

    @property
    def _has_map(self) -> bool:
        return bool(self.paths["map"] or self._predictions.get_subscription_count())

    def _on_imu(self, message: Imu) -> None:
        self._publish(self._fuser.on_imu(imu_from_message(message)))

    def _on_tracks(self, tracks: Tracks) -> None:
        if time.monotonic() - self._tracks_time > _SILENCE_S:
            self._estimate_time = time.monotonic()
        self._tracks_time = time.monotonic()
        self._publish(self._fuser.on_tracks(tracks))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        if message.header.frame_id.lstrip("/") not in ("", self.config.map_frame):
            raise InputError(f"an initial pose must be in the frame '{self.config.map_frame}'")
        T_map_imu = _conversions.transform_from(message.pose.pose)
        self._fuser.set_initial_pose(
            *read_rough_pose(
                T_map_imu, np.reshape(message.pose.covariance, (6, 6)), self.rig, self.config
            )
        )

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            self._outputs.publish(estimate)
            if estimate.prediction is not None:
                self._predictions.publish(encode(estimate.prediction))
            self._estimate_time = time.monotonic()
            if estimate.status is not self._status:
                self._status = estimate.status
                self.get_logger().info(estimate.status.value)
                self.report_health()
