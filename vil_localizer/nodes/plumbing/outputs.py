"""Publishes the fuser's estimates, for the robot's base, as poses, odometry, a path and TF."""

from collections import deque

from geometry_msgs.msg import PoseWithCovarianceStamped, Twist, TwistWithCovariance
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path

from ..._base import NS_PER_S, Array
from ...geometry import carried_pose, carried_twist
from ...messages import Estimate, Odometry
from .. import conversions, topics
from .base import StageNode
from .robot_frames import RobotFrames
from .wire import StampedPose, path_bytes, stamped_pose

_PATH_POSES = 2000
_PATH_STEP_NS = NS_PER_S // 5


class Outputs:
    def __init__(self, node: StageNode) -> None:
        self._config, self.frames = node.config, RobotFrames(node)
        self._pose = node.create_publisher(
            PoseWithCovarianceStamped, topics.POSE, topics.EVERY_FRAME
        )
        self._odometry = node.create_publisher(OdometryMessage, topics.ODOMETRY, topics.EVERY_FRAME)
        self._imu_odometry = node.create_publisher(
            OdometryMessage, topics.IMU_ODOMETRY, topics.EVERY_SAMPLE
        )
        self._amcl_pose = None
        if node.is_managed:
            self._amcl_pose = node.create_publisher(
                PoseWithCovarianceStamped, topics.AMCL_POSE, topics.LATCHED
            )
        self._path = node.create_publisher(Path, topics.PATH, topics.NEWEST_QUERIES)
        self._trail: deque[StampedPose] = deque(maxlen=_PATH_POSES)
        self._trail_stamp_ns = 0
        node.chores.append(self._publish_path)

    @property
    def wants_imu_rate(self) -> bool:
        return bool(self._imu_odometry.get_subscription_count())

    def publish(self, estimate: Estimate) -> None:
        if (odometry := estimate.odometry) is None:
            return
        stamp_ns, T_map_base, pose = estimate.stamp_ns, None, None
        if estimate.T_map_imu is not None and estimate.covariance is not None:
            T_map_base, covariance = self._of_base(estimate.T_map_imu, estimate.covariance)
            pose = self._publish_pose(stamp_ns, T_map_base, covariance)
        T_odom_base = self._of_base(odometry.T_odom_imu, odometry.covariance)[0]
        if self.frames.publish(stamp_ns, T_odom_base, T_map_base) and self._amcl_pose:
            self._amcl_pose.publish(pose)
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._odometry_message(stamp_ns, odometry))

    def publish_at_imu_rate(self, stamp_ns: int, odometry: Odometry) -> None:
        self._imu_odometry.publish(self._odometry_message(stamp_ns, odometry))

    def forget_poses(self) -> None:
        self.frames.forget_pose()
        self._trail.clear()
        self._publish_path()

    def _publish_path(self) -> None:
        if self._path.get_subscription_count():
            self._path.publish(
                path_bytes(self._trail_stamp_ns, self._config.map_frame, self._trail)
            )

    def _of_base(self, T_parent_imu: Array, covariance: Array) -> tuple[Array, Array]:
        if self.frames.T_imu_base is None:
            return T_parent_imu, covariance
        return carried_pose(T_parent_imu, covariance, self.frames.T_imu_base)

    def _publish_pose(
        self, stamp_ns: int, T_map_base: Array, covariance: Array
    ) -> PoseWithCovarianceStamped:
        header = conversions.header(stamp_ns, self._config.map_frame)
        pose = conversions.pose_with_covariance(T_map_base, covariance)
        message = PoseWithCovarianceStamped(header=header, pose=pose)
        self._pose.publish(message)
        if stamp_ns < self._trail_stamp_ns:
            self._trail.clear()
        if abs(stamp_ns - self._trail_stamp_ns) >= _PATH_STEP_NS or not self._trail:
            self._trail.append(stamped_pose(stamp_ns, T_map_base))
            self._trail_stamp_ns = stamp_ns
        return message

    def _odometry_message(self, stamp_ns: int, odometry: Odometry) -> OdometryMessage:
        config, twist, spread = self._config, odometry.twist, odometry.twist_covariance
        if self.frames.T_imu_base is not None:
            twist, spread = carried_twist(twist, spread, self.frames.T_imu_base)
        linear, angular = conversions.vector(twist[:3]), conversions.vector(twist[3:])
        # Another node's odom frame is not ours, and a pose in ours must not claim to be in it.
        parent = config.odom_frame if self.frames.owns_odom else f"{config.odom_frame}_vil"
        return OdometryMessage(
            header=conversions.header(stamp_ns, parent),
            child_frame_id=self.frames.located_frame,
            pose=conversions.pose_with_covariance(
                *self._of_base(odometry.T_odom_imu, odometry.covariance)
            ),
            twist=TwistWithCovariance(
                twist=Twist(linear=linear, angular=angular), covariance=spread.ravel()
            ),
        )
