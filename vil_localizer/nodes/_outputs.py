"""Publishes the fuser's estimates as poses, odometry, a path and TF."""

from collections import deque

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Twist, TwistWithCovariance
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path

from .._types import NS_PER_S, Array
from ..geometry._transforms import invert
from ..messages import Estimate, Odometry
from . import _conversions, _topics
from ._base import StageNode
from ._tf import make_broadcaster, transform_message

_PATH_POSES = 2000
_PATH_STEP_NS = NS_PER_S // 5


class Outputs:
    def __init__(self, node: StageNode) -> None:
        self._config = node.config
        self._pose = node.create_publisher(
            PoseWithCovarianceStamped, _topics.POSE, _topics.EVERY_FRAME
        )
        self._odometry = node.create_publisher(
            OdometryMessage, _topics.ODOMETRY, _topics.EVERY_FRAME
        )
        self._path = node.create_publisher(Path, _topics.PATH, _topics.NEWEST_QUERIES)
        self._broadcast = make_broadcaster(node)
        self._trail: deque[PoseStamped] = deque(maxlen=_PATH_POSES)
        self._trail_stamp_ns = 0
        node.every(0.5, self._publish_path)

    def publish(self, estimate: Estimate) -> None:
        if estimate.odometry is None:
            return
        config, stamp_ns, T_odom_imu = self._config, estimate.stamp_ns, estimate.odometry.T_odom_imu
        transforms = [transform_message(T_odom_imu, stamp_ns, config.odom_frame, config.base_frame)]
        if estimate.T_map_imu is not None and estimate.covariance is not None:
            self._publish_pose(stamp_ns, estimate.T_map_imu, estimate.covariance)
            T_map_odom = estimate.T_map_imu @ invert(T_odom_imu)
            transforms.append(
                transform_message(T_map_odom, stamp_ns, config.map_frame, config.odom_frame)
            )
        self._broadcast(transforms)
        self._publish_odometry(stamp_ns, estimate.odometry)

    def _publish_pose(self, stamp_ns: int, T_map_imu: Array, covariance: Array) -> None:
        header = _conversions.header(stamp_ns, self._config.map_frame)
        pose = _conversions.pose_with_covariance(T_map_imu, covariance)
        self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))
        if stamp_ns < self._trail_stamp_ns:
            self._trail.clear()
        if abs(stamp_ns - self._trail_stamp_ns) >= _PATH_STEP_NS:
            self._trail.append(PoseStamped(header=header, pose=pose.pose))
            self._trail_stamp_ns = stamp_ns

    def _publish_odometry(self, stamp_ns: int, odometry: Odometry) -> None:
        linear, angular = (
            _conversions.vector(odometry.twist[:3]),
            _conversions.vector(odometry.twist[3:]),
        )
        twist = Twist(linear=linear, angular=angular)
        message = OdometryMessage(
            header=_conversions.header(stamp_ns, self._config.odom_frame),
            child_frame_id=self._config.base_frame,
            pose=_conversions.pose_with_covariance(odometry.T_odom_imu, odometry.covariance),
            twist=TwistWithCovariance(twist=twist, covariance=odometry.twist_covariance.ravel()),
        )
        self._odometry.publish(message)

    def _publish_path(self) -> None:
        if self._trail and self._path.get_subscription_count():
            self._path.publish(Path(header=self._trail[-1].header, poses=list(self._trail)))
