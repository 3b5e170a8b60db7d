"""Arrays to and from standard messages. `tolist` gives the plain floats that rclpy needs."""

import array

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Quaternion, Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, Imu, NavSatFix, NavSatStatus, PointCloud2, PointField
from std_msgs.msg import Header
from visualization_msgs.msg import Marker

from .._base import NS_PER_S, Array
from ..errors import InputError
from ..formats.calibration import is_valid, matrix_of
from ..geometry import quaternion_of
from ..messages import ImuSample, SatelliteFix, WheelSample


def as_bytes(data: bytes) -> "array.array[int]":
    """rclpy copies this type whole, and checks any other one byte at a time."""
    return array.array("B", data)


def header(stamp_ns: int, frame: str) -> Header:
    seconds, nanoseconds = divmod(int(stamp_ns), NS_PER_S)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def vector(values: Array) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def point(values: Array) -> Point:
    x, y, z = values.tolist()
    return Point(x=x, y=y, z=z)


def quaternion(T: Array) -> Quaternion:
    x, y, z, w = quaternion_of(T).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def pose(T: Array) -> Pose:
    return Pose(position=point(T[:3, 3]), orientation=quaternion(T))


def pose_with_covariance(T: Array, covariance: Array) -> PoseWithCovariance:
    return PoseWithCovariance(pose=pose(T), covariance=covariance.ravel())


def transform_from(message: Pose) -> Array:
    if not is_valid(message):
        raise InputError("a pose is not finite, or its orientation is not a unit quaternion")
    return matrix_of(message)


def image(pixels: Array, stamp_ns: int, frame: str) -> Image:
    return Image(
        header=header(stamp_ns, frame),
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding="mono8" if pixels.ndim == 2 else "bgr8",
        step=pixels[0].size,
        data=as_bytes(pixels.tobytes()),
    )


def imu(sample: ImuSample, frame: str) -> Imu:
    message = Imu(
        header=header(sample.stamp_ns, frame),
        angular_velocity=vector(sample.angular_velocity),
        linear_acceleration=vector(sample.acceleration),
    )
    message.orientation_covariance[0] = -1.0  # REP 145: no orientation is given
    return message


def wheels(sample: WheelSample, frame: str) -> Odometry:
    """With a twist, and no pose."""
    message = Odometry(header=header(sample.stamp_ns, ""), child_frame_id=frame)
    twist = message.twist.twist
    twist.linear.x, twist.linear.y = float(sample.speed), float(sample.side_speed)
    twist.angular.z = float(sample.yaw_rate)
    return message


def satellite_fix(fix: SatelliteFix) -> NavSatFix:
    return NavSatFix(
        header=header(fix.stamp_ns, ""),
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        latitude=float(fix.latitude_deg),
        longitude=float(fix.longitude_deg),
        altitude=float(fix.altitude),
        position_covariance=np.diag(fix.sigmas**2.0).ravel(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN,
    )


def line_list(
    ends: Array, stamp_ns: int, frame: str, width: float, rgba: tuple[float, ...]
) -> Marker:
    """With no lines, the marker removes the one before it."""
    marker = Marker(header=header(stamp_ns, frame), type=Marker.LINE_LIST)
    marker.action, marker.scale.x = Marker.ADD if len(ends) else Marker.DELETE, width
    marker.color.r, marker.color.g, marker.color.b, marker.color.a = rgba
    marker.points = [point(end) for end in ends.reshape(-1, 3)]
    return marker


def cloud(positions: Array, frame: str) -> PointCloud2:
    return PointCloud2(
        header=header(0, frame),
        height=1,
        width=len(positions),
        fields=[
            PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1)
            for k, name in enumerate("xyz")
        ],
        point_step=12,
        row_step=12 * len(positions),
        data=as_bytes(positions.astype("<f4").tobytes()),
        is_dense=True,
    )
