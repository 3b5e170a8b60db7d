"""The nodes on a robot that has its own drivers, frames and wheel odometry."""

import json
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, Image, Imu, PointCloud2
from std_msgs.msg import Bool
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

from ros_support import Replay, call, deliver, diagnosed, in_step, transforms
from support import shifted
from vil_localizer.evaluation import compare
from vil_localizer.formats import parse_pose, stamp_of
from vil_localizer.geometry.rotations import exp_twist
from vil_localizer.geometry.transforms import invert, log_twist
from vil_localizer.messages import ImuSample
from vil_localizer.nodes import conversions, topics
from vil_localizer.nodes.plumbing.tf import transform_message

T_BASE_IMU = exp_twist(np.array([0.3, -1.0, 0.5, 0.2, 0.1, 0.4]))
T_MAP_WHEELS = shifted(3, -2, yaw=0.7)


def test_no_transform_joins_an_imu_that_tf_does_not_know_to_anothers_base(
    graph, room_flight, room_map, room_events
):
    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.listen("/tf", TFMessage)
    graph.vil("live", "--calib", room_flight, "--map", room_map.path, "--set", "odom_tf=external")
    replay = Replay(graph, room_flight, base_frame="imu")  # the IMU's frame_id
    stamps = [event.stamp_ns for event in room_events[::20]]
    wheels = TFMessage(
        transforms=[transform_message(np.eye(4), s, "odom", "base_link") for s in stamps]
    )
    deliver(graph, graph.node.create_publisher(TFMessage, "/tf", 1), wheels)
    replay.play(lambda: len(graph.heard["/vil/pose"]) > 10)
    assert diagnosed(graph, "no TF from base_link to the IMU's frame 'imu'")
    assert len(graph.heard["/vil/pose"]) > 10
    assert transforms(graph, "odom", "base_link")
    assert not transforms(graph, "map", "odom")


def test_a_robot_with_no_calibration_file_a_split_imu_in_g_and_its_own_odometry(
    graph, room_map, room_events, room_rig, room_truth, tmp_path
):
    camera, node = room_rig.cameras[0], graph.node
    bases = replace(room_truth, poses=room_truth.poses @ invert(T_BASE_IMU))
    graph.listen("/r1/vil/pose", PoseWithCovarianceStamped)
    graph.listen("/r1/vil/tracks", PointCloud2)
    graph.listen("/r1/vil/odometry_imu_rate", Odometry, 1000)
    graph.listen("/r1/amcl_pose", PoseWithCovarianceStamped, topics.LATCHED)
    graph.listen("/tf", TFMessage)
    node.create_publisher(Bool, "/r1/vil/is_active", topics.LATCHED).publish(Bool(data=True))
    settings = {
        "imu_topic": "gyro",
        "accel_topic": "accel",
        "base_frame": "r1/base",
        "odom_frame": "r1/odom",
        "managed": True,
        "pose_file": tmp_path / "pose.json",
    }
    for name in ("features", "map_server", "pose_solver", "fuser"):
        graph.start_node(name, "/r1", map=room_map.path, transform_tolerance=0.5, **settings)
    graph.spin_until(lambda: diagnosed(graph, "no CameraInfo on cam0/camera_info"))

    info = CameraInfo(
        header=conversions.header(0, "lens"),
        width=752,
        height=480,
        k=camera.K.ravel(),
        d=camera.distortion.tolist(),
        distortion_model="plumb_bob",
    )
    node.create_publisher(CameraInfo, "/r1/cam0/camera_info", topics.LATCHED).publish(info)
    gyro, accel = (
        node.create_publisher(Imu, f"/r1/{name}", qos_profile_sensor_data)
        for name in ("gyro", "accel")
    )
    images = node.create_publisher(Image, "/r1/cam0/image_raw", 10)
    tf = node.create_publisher(TFMessage, "/tf", 100)
    first = conversions.imu(room_events[0], "imu")
    waking = node.create_timer(0.1, lambda: (gyro.publish(first), accel.publish(first)))
    graph.spin_until(
        lambda: diagnosed(graph, "no TF from the IMU's frame 'imu' to the camera's 'lens'")
    )
    mounts = [
        transform_message(T, 0, "r1/base", frame)
        for T, frame in ((T_BASE_IMU, "imu"), (T_BASE_IMU @ camera.T_imu_camera, "lens"))
    ]
    waking.cancel()
    node.create_publisher(TFMessage, "/tf_static", topics.LATCHED).publish(
        TFMessage(transforms=mounts)
    )
    graph.wait_for_stages("/r1")
    graph.spin_until(
        lambda: all(
            any(each.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for each in found)
            for found in (graph.subscriptions(f"/r1/{name}", "fuser") for name in ("gyro", "accel"))
        )
    )
    graph.settle()

    for k, event in enumerate(in_step(graph, room_events, "/r1")):
        if isinstance(event, ImuSample):
            gyro.publish(conversions.imu(replace(event, acceleration=np.zeros(3)), "imu"))
            accel.publish(
                conversions.imu(
                    ImuSample(event.stamp_ns, np.zeros(3), event.acceleration / 9.80665), "imu"
                )
            )
        else:
            images.publish(conversions.image(event.load_image(), event.stamp_ns, "lens"))
        if k % 4 == 0:
            T = invert(T_MAP_WHEELS) @ bases.at(np.array([event.stamp_ns]))[0]
            tf.publish(
                TFMessage(transforms=[transform_message(T, event.stamp_ns, "r1/odom", "r1/base")])
            )

    poses = graph.poses("/r1/vil/pose")
    assert len(poses) >= 60
    assert compare(poses, bases).rmse < 0.03
    for stamp, T in transforms(graph, "r1/odom", "r1/base").items():  # all of these are the wheels'
        np.testing.assert_allclose(T_MAP_WHEELS @ T, bases.at(np.array([stamp]))[0], atol=1e-6)
    map_odom = transforms(graph, "map", "r1/odom")
    assert len(map_odom) >= 60
    assert max(map_odom) == poses.stamps_ns[-1] + 500_000_000
    np.testing.assert_allclose(map_odom[max(map_odom)], T_MAP_WHEELS, atol=0.05)

    fast = graph.heard["/r1/vil/odometry_imu_rate"][-400:-60]
    stamps = np.array([stamp_of(message) for message in fast])
    assert np.median(np.diff(stamps)) < 5.1e6
    assert {message.child_frame_id for message in fast} == {"r1/base"}
    true_twists = log_twist(invert(bases.at(stamps - 10**8)) @ bases.at(stamps + 10**8)) / 0.2
    velocities = [[(v := message.twist.twist.linear).x, v.y, v.z] for message in fast]
    assert np.abs(velocities - true_twists[:, 3:]).mean() < 0.04

    assert graph.heard["/r1/amcl_pose"][-1] == graph.heard["/r1/vil/pose"][-1]
    saved = parse_pose(json.loads(settings["pose_file"].read_text())["T_map_imu"], "the file")
    assert np.linalg.norm(room_truth.positions - saved[:3, 3], axis=1).min() < 0.05
    call(graph, "/r1/reinitialize_global_localization", Empty)
    assert not settings["pose_file"].exists()
