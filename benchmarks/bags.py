"""Writes bags, for tests and benchmarks."""

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation


class BagWriter:
    """Writes a ROS 1 bag if the path ends in .bag, and otherwise a ROS 2 bag."""

    def __init__(self, path, storage="SQLITE3"):
        self._is_ros1 = path.suffix == ".bag"
        self.store = get_typestore(Stores.ROS1_NOETIC if self._is_ros1 else Stores.ROS2_HUMBLE)
        plugin = rosbag2.StoragePlugin[storage]
        self._writer = (
            rosbag1.Writer(path)
            if self._is_ros1
            else rosbag2.Writer(path, version=9, storage_plugin=plugin)
        )
        self._connections = {}

    def __enter__(self):
        self._writer.open()
        return self

    def __exit__(self, *_):
        self._writer.close()

    def make(self, kind, *values, **named):
        return self.store.types[kind.replace("/", "/msg/")](*values, **named)

    def header(self, stamp_ns, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        return self.make("std_msgs/Header", *[0] * self._is_ros1, stamp, frame)

    def write(self, topic, kind, stamp_ns, frame="sensor", **fields):
        self._put(topic, stamp_ns, self.make(kind, header=self.header(stamp_ns, frame), **fields))

    def _put(self, topic, stamp_ns, message):
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, message.__msgtype__, typestore=self.store
            )
        serialize = self.store.serialize_ros1 if self._is_ros1 else self.store.serialize_cdr
        self._writer.write(
            self._connections[topic], stamp_ns, serialize(message, message.__msgtype__)
        )

    def image(self, topic, stamp_ns, image):
        height, width = image.shape
        layout = {"height": height, "width": width, "step": width, "is_bigendian": 0}
        self.write(
            topic, "sensor_msgs/Image", stamp_ns, encoding="mono8", data=image.ravel(), **layout
        )

    def imu(self, topic, sample, frame="sensor"):
        unknown = {
            f"{name}_covariance": np.zeros(9)
            for name in ("orientation", "angular_velocity", "linear_acceleration")
        }
        self.write(
            topic,
            "sensor_msgs/Imu",
            sample.stamp_ns,
            frame,
            orientation=self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0),
            angular_velocity=self.make("geometry_msgs/Vector3", *sample.angular_velocity),
            linear_acceleration=self.make("geometry_msgs/Vector3", *sample.acceleration),
            **unknown,
        )

    def wheels(self, topic, sample, frame="base_link"):
        """Only the twist is filled in."""
        linear = self.make("geometry_msgs/Vector3", sample.speed, sample.side_speed, 0)
        angular = self.make("geometry_msgs/Vector3", 0, 0, sample.yaw_rate)
        twist = self.make("geometry_msgs/Twist", linear, angular)
        pose = self.make(
            "geometry_msgs/Pose",
            self.make("geometry_msgs/Point", 0, 0, 0),
            self.make("geometry_msgs/Quaternion", 0, 0, 0, 1),
        )
        self.write(
            topic,
            "nav_msgs/Odometry",
            sample.stamp_ns,
            child_frame_id=frame,
            pose=self.make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
            twist=self.make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
        )

    def jpeg(self, topic, stamp_ns, image):
        self.write(
            topic,
            "sensor_msgs/CompressedImage",
            stamp_ns,
            format="jpeg",
            data=cv2.imencode(".jpg", image)[1].ravel(),
        )

    def camera_info(self, topic, stamp_ns, frame, camera, P=None, model="plumb_bob"):
        P = np.eye(3, 4) if P is None else P
        arrays = {"d": camera.distortion, "k": camera.K, "r": np.eye(3), "p": camera.K @ P}
        self.write(
            topic,
            "sensor_msgs/CameraInfo",
            stamp_ns,
            frame,
            height=camera.height,
            width=camera.width,
            distortion_model=model,
            binning_x=0,
            binning_y=0,
            roi=self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
            **{k.upper() if self._is_ros1 else k: v.ravel() for k, v in arrays.items()},
        )

    def static_transform(self, stamp_ns, parent, child, T):
        self.transform(stamp_ns, parent, child, T, "/tf_static")

    def transform(self, stamp_ns, parent, child, T, topic="/tf"):
        """Only in ROS 2 bags."""
        translation = self.make("geometry_msgs/Vector3", *T[:3, 3])
        rotation = self.make("geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
        transform = self.make("geometry_msgs/Transform", translation, rotation)
        stamped = self.make(
            "geometry_msgs/TransformStamped", self.header(stamp_ns, parent), child, transform
        )
        self._put(topic, stamp_ns, self.make("tf2_msgs/TFMessage", [stamped]))

    def scan(self, topic, stamp_ns, points):
        fields = [
            self.make("sensor_msgs/PointField", axis, 4 * k, 7, 1) for k, axis in enumerate("xyz")
        ]
        padded = np.column_stack([points, np.zeros(len(points))]).astype("<f4")
        layout = {"height": 1, "width": len(points), "point_step": 16, "row_step": 16 * len(points)}
        flags = {"is_bigendian": False, "is_dense": True}
        self.write(
            topic,
            "sensor_msgs/PointCloud2",
            stamp_ns,
            fields=fields,
            data=padded.view(np.uint8).ravel(),
            **layout,
            **flags,
        )
