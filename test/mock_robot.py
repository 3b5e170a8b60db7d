"""A wheeled robot with the topics and the TF tree of a RealSense D435i, in a rendered room.

python test/mock_robot.py --slam       drives laps until Ctrl-C, with a SLAM's map -> odom
python test/mock_robot.py --round 1    another path through the room, with no SLAM
"""

import argparse
import heapq
import itertools
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import rclpy
from geometry_msgs.msg import Twist, TwistWithCovariance
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu
from tf2_msgs.msg import TFMessage

from vil_localizer.geometry import (
    OPTICAL_AXES,
    Camera,
    ImuNoise,
    Rig,
    invert,
    make_transform,
    yaw_rotation,
)
from vil_localizer.geometry.rotations import exp_twist
from vil_localizer.geometry.transforms import log_twist
from vil_localizer.messages import Frame
from vil_localizer.nodes import conversions, topics
from vil_localizer.nodes.plumbing.tf import transform_message
from vil_localizer.simulation.motion import measure
from vil_localizer.simulation.record import frame_stamps, render_frames
from vil_localizer.simulation.scene import room

CAMERA = "/camera/camera"
LEFT, RIGHT = (f"{CAMERA}/infra{k}/image_rect_raw" for k in (1, 2))
GYRO, ACCEL = f"{CAMERA}/gyro/sample", f"{CAMERA}/accel/sample"
TOPICS = {
    "/tf_static": (TFMessage, topics.LATCHED),
    "/tf": (TFMessage, 100),
    "/odom": (Odometry, 100),
    LEFT: (Image, 10),
    RIGHT: (Image, 10),
    f"{CAMERA}/infra1/camera_info": (CameraInfo, 10),
    f"{CAMERA}/infra2/camera_info": (CameraInfo, 10),
    GYRO: (Imu, qos_profile_sensor_data),
    ACCEL: (Imu, qos_profile_sensor_data),
}
BASELINE, WHEEL_SCALE = 0.05, 1.02
LAP_S, REST_S = 20, 2


def placed(x=0.0, y=0.0, z=0.0, yaw=0.0):
    return make_transform(yaw_rotation(yaw), np.array([x, y, z], float))


T_FRAME_OPTICAL = make_transform(OPTICAL_AXES, np.zeros(3))
T_FOOTPRINT_BASE, T_BASE_CAMERA = placed(z=0.1), placed(0.2, 0.02, 0.8)
T_CAMERA_STREAM = {
    "infra1": placed(),
    "infra2": placed(y=-BASELINE),
    "gyro": placed(-0.0117, -0.0055, 0.0051),
    "accel": placed(-0.0117, -0.0055, 0.0051),
}
T_BASE_IMU = T_BASE_CAMERA @ T_CAMERA_STREAM["gyro"] @ T_FRAME_OPTICAL
T_MAP_ROOM = placed(2.0, -1.0, yaw=0.6)  # the frame that the robot's SLAM chose


def fixed_joints():
    joints = [
        (T_FOOTPRINT_BASE, "base_footprint", "base_link"),
        (T_BASE_CAMERA, "base_link", "camera_link"),
    ]
    for stream, T in T_CAMERA_STREAM.items():
        joints.append((T, "camera_link", f"camera_{stream}_frame"))
        joints.append((T_FRAME_OPTICAL, f"camera_{stream}_frame", f"camera_{stream}_optical_frame"))
    return TFMessage(transforms=[transform_message(T, 0, *frames) for T, *frames in joints])


def _lap(radius, start):
    """The IMU's path: a circle from rest to rest, and then a pause."""

    def poses(t):
        share = np.clip(t / (LAP_S - REST_S), 0, 1)
        angles = start + 2 * np.pi * share - np.sin(2 * np.pi * share)
        feet = [placed(radius * np.cos(a), radius * np.sin(a), 0, a + np.pi / 2) for a in angles]
        return np.array(feet) @ T_FOOTPRINT_BASE @ T_BASE_IMU

    return poses


class MockRobot:
    """`truth` is base_link in the map. `seed` changes the path and the noise, not the room."""

    def __init__(self, seconds=LAP_S, seed=0, width=424, is_dark=False, radius=1.5):
        focal, height = 0.5 * width, width * 480 // 848
        K = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])
        mounts = (
            invert(T_BASE_IMU) @ T_BASE_CAMERA @ T_CAMERA_STREAM[stream] @ T_FRAME_OPTICAL
            for stream in ("infra1", "infra2")
        )
        self.rig = Rig(tuple(Camera(K, width, height, "radtan", np.zeros(5), T) for T in mounts))
        self._motion = measure(_lap(radius - 0.15 * seed, 2.0 * seed), seconds, ImuNoise(), seed)
        stamps, poses = frame_stamps(self._motion, 15.0), self._motion.poses
        if is_dark:
            noise = np.random.default_rng(seed).integers(
                0, 2, (len(stamps), 2, height, width), "u1"
            )
            self._frames = [Frame(int(s), *pair) for s, pair in zip(stamps, noise, strict=True)]
        else:
            self._frames = list(render_frames(room(0), self.rig, self._motion, stamps, seed))
        self.truth = replace(poses, poses=T_MAP_ROOM @ poses.poses @ invert(T_BASE_IMU))
        self._T_odom_foot = np.eye(4)

    def messages(self, has_slam=False):
        """One lap's (stamp, topic, message), in the order of the stamps."""
        first = [(int(self.truth.stamps_ns[0]), "/tf_static", fixed_joints())]
        sources = self._inertial(), self._wheels(has_slam), self._images()
        return heapq.merge(first, *sources, key=lambda row: row[0])

    def _inertial(self):
        for k, sample in enumerate(self._motion.imu[:-1]):
            rate = replace(sample, acceleration=np.zeros(3))
            yield sample.stamp_ns, GYRO, conversions.imu(rate, "camera_gyro_optical_frame")
            if k % 2 == 0:
                force = replace(sample, angular_velocity=np.zeros(3))
                yield sample.stamp_ns, ACCEL, conversions.imu(force, "camera_accel_optical_frame")

    def _wheels(self, has_slam):
        """At 50 Hz, and a little too fast, so that odom drifts in the map."""
        feet = self.truth.poses @ invert(T_FOOTPRINT_BASE)
        for k in range(0, len(feet) - 2, 4):
            stamp_ns = int(self.truth.stamps_ns[k])
            step = log_twist(invert(feet[max(k - 4, 0)]) @ feet[k])
            self._T_odom_foot = T = self._T_odom_foot @ exp_twist(
                step * np.repeat([1, WHEEL_SCALE], 3)
            )
            twist = log_twist(invert(feet[max(k - 2, 0)]) @ feet[k + 2]) * 50
            message = Odometry(
                header=conversions.header(stamp_ns, "odom"),
                child_frame_id="base_footprint",
                pose=conversions.pose_with_covariance(T, np.zeros(36)),
                twist=TwistWithCovariance(
                    twist=Twist(
                        linear=conversions.vector(twist[3:] * [WHEEL_SCALE, 0, 0]),
                        angular=conversions.vector(twist[:3]),
                    )
                ),
            )
            yield stamp_ns, "/odom", message
            joints = [transform_message(T, stamp_ns, "odom", "base_footprint")]
            if has_slam:
                joints.append(transform_message(feet[k] @ invert(T), stamp_ns, "map", "odom"))
            yield stamp_ns, "/tf", TFMessage(transforms=joints)

    def _images(self):
        camera = self.rig.cameras[0]
        for frame in self._frames:
            stamp_ns = frame.stamp_ns
            for k, topic, pixels in ((1, LEFT, frame.image), (2, RIGHT, frame.right_image)):
                # The driver gives the right camera's info the left one's frame, and a baseline.
                offset = [-camera.K[0, 0] * BASELINE * (k - 1), 0, 0]
                info = CameraInfo(
                    header=conversions.header(stamp_ns, "camera_infra1_optical_frame"),
                    width=camera.width,
                    height=camera.height,
                    distortion_model="plumb_bob",
                    d=[0.0] * 5,
                    k=camera.K.ravel(),
                    r=np.eye(3).ravel(),
                    p=np.column_stack([camera.K, offset]).ravel(),
                )
                yield stamp_ns, f"{CAMERA}/infra{k}/camera_info", info
                optical = f"camera_infra{k}_optical_frame"
                yield stamp_ns, topic, conversions.image(pixels, stamp_ns, optical)


def write_bag(folder, messages):
    store, links = get_typestore(Stores.ROS2_JAZZY), {}
    with Writer(Path(folder), version=8) as writer:
        for stamp_ns, topic, message in messages:
            if topic not in links:
                kind = f"{type(message).__module__.partition('.')[0]}/msg/{type(message).__name__}"
                links[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(links[topic], stamp_ns, serialize_message(message))
    return Path(folder)


def drive(robot, has_slam, speed):
    """At a speed other than 1, the stamps leave this machine's time, and /clock has theirs."""
    node = rclpy.create_node("robot")
    publishers = {
        name: node.create_publisher(kind, name, qos) for name, (kind, qos) in TOPICS.items()
    }
    clock = node.create_publisher(Clock, "/clock", 10) if speed != 1 else None
    # A lap ends where it began, so it is made once, which lets a busy machine keep up.
    (first_ns, _, joints), *lap = robot.messages(has_slam)
    publishers["/tf_static"].publish(joints)
    start_ns = time.time_ns()
    print(f"the first lap starts at {start_ns} ns", flush=True)
    for shift_ns in itertools.count(start_ns - first_ns, LAP_S * 10**9):
        for lap_ns, topic, message in lap:
            stamp_ns = lap_ns + shift_ns
            for stamped in getattr(message, "transforms", [message]):
                stamp = stamped.header.stamp
                stamp.sec, stamp.nanosec = divmod(stamp_ns, 10**9)
            if (early_ns := start_ns + (stamp_ns - start_ns) / speed - time.time_ns()) > 0:
                time.sleep(early_ns / 1e9)
            publishers[topic].publish(message)
            if clock and topic == "/odom":
                clock.publish(Clock(clock=stamp))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--slam", action="store_true", help="publish the true map -> odom")
    parser.add_argument("--round", type=int, default=0, help="which path")
    parser.add_argument("--width", type=int, default=424, help="of the images")
    parser.add_argument("--speed", type=float, default=1.0, help="1 is real time")
    options = parser.parse_args()
    print("rendering a lap...", flush=True)
    mock = MockRobot(seed=options.round, width=options.width)
    rclpy.init(signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    with suppress(KeyboardInterrupt):
        drive(mock, options.slam, options.speed)
