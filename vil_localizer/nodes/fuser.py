"""The `fuser` node."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Empty, Trigger

from ..errors import InputError
from ..formats import parse_pose
from ..fusion import NO_COMMON_TIME, Fuser, read_rough_pose
from ..messages import Bookmark, Estimate, ImuSample, MapAnswer, Needs, Status, Tracks
from . import conversions, topics
from .plumbing import (
    ERROR,
    OK,
    WARN,
    Health,
    ImuInput,
    LastPose,
    Outputs,
    StageNode,
    VehicleInput,
    await_rig,
    encode,
    never,
)

_SILENCE_S = 2.0
_UNANSWERED_QUERIES = 6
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
        self._rig = await_rig(self)
        self._fuser, self._status = Fuser(self._rig, self.config), Status.INITIALIZING
        self._outputs = Outputs(self)
        self._fuser.warm_up()
        self._last_pose = LastPose(self.paths["pose_file"])
        self._may_recall = not self.paths["initial_pose"]
        if self.paths["initial_pose"]:
            self._fuser.set_initial_pose(parse_pose(self.paths["initial_pose"], "initial_pose"))
        self._tracks_time = self._estimate_time = time.monotonic()
        self._unanswered, self._wants_imu_rate = 0, False
        self._predictions = self.create_publisher(
            PointCloud2, topics.PREDICTION, topics.NEWEST_QUERIES
        )
        self._bookmarks = self.create_publisher(PointCloud2, topics.BOOKMARK, topics.NEWEST_QUERIES)
        self._imu = ImuInput(self, self._on_imu, self._is_imu_urgent)
        self._vehicle = VehicleInput(self, self._fuser, self._outputs.frames)
        self._needs_in_use = self.create_publisher(PointCloud2, topics.NEEDS_IN_USE, topics.LATCHED)
        # Both come before the next frame. An answer does not matter until then.
        self._with_each_frame = [
            self.listen(topics.NEEDS, Needs, self._on_needs, topics.LATCHED),
            self.listen(topics.ANSWER, MapAnswer, self._on_answer, topics.EVERY_FRAME, never),
        ]
        self._kept_bookmark = self.listen(
            topics.kept(topics.BOOKMARK), Bookmark, self._on_bookmark, topics.LATCHED, never
        )
        self.keep(topics.MAP_SWITCH, String, topics.LATCHED)  # in case `features` dies too
        self.listen(topics.TRACKS, Tracks, self._on_tracks, topics.EVERY_FRAME)
        on_initial_pose = self.guarded(self._on_initial_pose)
        self.create_subscription(PoseWithCovarianceStamped, topics.INITIAL_POSE, on_initial_pose, 1)
        self.create_service(Trigger, topics.RESET, partial(self._serve, self._fuser.reset))
        self.create_service(
            Trigger, topics.RELOCALIZE, partial(self._serve, self._fuser.relocalize)
        )
        if self.is_managed:
            self.create_service(
                Empty, topics.GLOBAL_LOCALIZATION, partial(self._serve, self._fuser.relocalize)
            )

    def health(self) -> Health:
        figures = {
            "status": self._status.value,
            "reason": self._fuser.reason,
            "last restart": self._fuser.last_failure,
            "IMU messages": self._imu.inputs[0].count,
            **self._vehicle.counts,
            "noticed": self._imu.note,
            **{f"corrected {name}": text for name, text in self._fuser.corrections.items()},
            **self._fuser.counts,
        }
        if self._status is Status.INITIALIZING:
            self._update_frames()
        if fault := self._fault():
            return ERROR, fault, figures
        has_map = self.paths["map"] or self._fuser.needs.map_id
        if has_map and self._unanswered >= _UNANSWERED_QUERIES:
            return (
                WARN,
                f"{self._status.value}, but the map does not answer; see the "
                f"diagnostics of map_server and pose_solver",
                figures,
            )
        level, text = _ADVICE[self._status]
        if self._status is Status.ODOMETRY_ONLY and not has_map:
            level, text = OK, self._status.value
        if level == OK and (doubt := self._outputs.frames.doubt or self._vehicle.problem):
            level, text = WARN, f"{text}, but {doubt}"
        return level, text, figures

    def _fault(self) -> str:
        for sensor, setting in zip(self._imu.inputs, ("imu_topic", "accel_topic"), strict=False):
            if sensor.is_silent:
                return f"no IMU heard on {sensor.topic}; start its driver, or set {setting}"
        if time.monotonic() - self._tracks_time > _SILENCE_S:
            return "no tracks heard; see the diagnostics of the features node"
        if self._tracks_time - self._estimate_time > _SILENCE_S:
            return self._fuser.problem or NO_COMMON_TIME
        return self._outputs.frames.problem or self._fuser.problem

    def _is_imu_urgent(self) -> bool:
        self._wants_imu_rate = self._outputs.wants_imu_rate  # once a wait, and not for each sample
        return self._fuser.is_waiting_for_imu or self._wants_imu_rate

    def _on_imu(self, sample: ImuSample) -> None:
        self._publish(self._fuser.on_imu(sample))
        if (
            self._wants_imu_rate
            and (now := self._fuser.odometry_now())
            and now[0] == sample.stamp_ns
        ):
            self._outputs.publish_at_imu_rate(*now)

    def _on_tracks(self, tracks: Tracks) -> None:
        if time.monotonic() - self._tracks_time > _SILENCE_S:
            self._estimate_time = time.monotonic()
        self._tracks_time = time.monotonic()
        if self._status is Status.INITIALIZING:
            self._kept_bookmark.drain()
        for inbox in self._with_each_frame:
            inbox.drain()
        self._imu.drain()
        self._vehicle.catch_up(self._imu.stamp_ns)
        self._publish(self._fuser.on_tracks(tracks))

    def _on_answer(self, answer: MapAnswer) -> None:
        self._unanswered = 0
        self._fuser.on_answer(answer)

    def _on_needs(self, needs: Needs) -> None:
        if self._fuser.needs.map_id not in (0, needs.map_id):
            self._fuser.relocalize()
            self._outputs.forget_poses()
        self._fuser.needs = needs
        self._needs_in_use.publish(encode(needs))
        if self._may_recall and (T_map_imu := self._last_pose.recall(needs.map_id)) is not None:
            self.get_logger().info(f"starting from the last pose in {self.paths['pose_file']}")
            self._fuser.set_initial_pose(T_map_imu)
        self._may_recall = False

    def _on_bookmark(self, bookmark: Bookmark) -> None:
        self._may_recall = False
        self._fuser.resume(bookmark)

    def _serve(self, action: Callable[[], None], _: Any, response: Any) -> Any:
        action()
        self._outputs.forget_poses()
        self._last_pose.forget()
        self._may_recall = False
        if isinstance(response, Trigger.Response):
            response.success = True
        return response

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        if message.header.frame_id.lstrip("/") not in ("", self.config.map_frame):
            raise InputError(f"an initial pose must be in the frame '{self.config.map_frame}'")
        T_map_base, frames = conversions.transform_from(message.pose.pose), self._outputs.frames
        covariance = np.reshape(message.pose.covariance, (6, 6))
        self._with_each_frame[0].drain()  # a pose given after a switch of maps is for the new map
        self._kept_bookmark.drain()  # and it comes before a predecessor's last pose
        self._imu.drain()
        self._update_frames()
        self._may_recall = False
        self._fuser.set_initial_pose(
            *read_rough_pose(T_map_base, covariance, frames.T_imu_base, self._rig, self.config)
        )

    def _update_frames(self, stamp_ns: int | None = None) -> None:
        self._outputs.frames.imu_frame = self._imu.frame
        self._outputs.frames.update(stamp_ns)

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            self._update_frames(estimate.stamp_ns)
            self._outputs.publish(estimate)
            self._last_pose.follow(estimate, self._fuser.needs.map_id)
            if estimate.prediction is not None:
                self._predictions.publish(encode(estimate.prediction))
                self._unanswered += 1
                if bookmark := estimate.bookmark():
                    self._bookmarks.publish(encode(bookmark))
            self._estimate_time = time.monotonic()
            for change in estimate.changes:
                self.get_logger().info(f"{change.status.value}: {change.reason}")
            if estimate.changes:
                self._status = estimate.status
                self.report_health()
