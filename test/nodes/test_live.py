"""The nodes as separate processes, over DDS."""

import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage, Image, NavSatFix, NavSatStatus, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker

from benchmarks.common import rough_start
from ros_support import Replay, deliver, diagnosed, transforms
from support import shifted
from vil_localizer.evaluation import compare
from vil_localizer.features.describer import describe
from vil_localizer.formats import open_recording, read_lines, read_trajectory, stamp_of
from vil_localizer.mapping import add_lines
from vil_localizer.maps.georeference import set_georeference
from vil_localizer.messages import Keypoints, Matches, Prediction, Tracks
from vil_localizer.nodes import conversions, topics
from vil_localizer.nodes.plumbing.codec import decode, encode

ROOT = Path(__file__).parents[2]
DISPLAYED = {
    "PointCloud2": PointCloud2,
    "Path": PathMessage,
    "PoseWithCovariance": PoseWithCovarianceStamped,
    "Marker": Marker,
    "Image": Image,
}


def test_four_nodes_localize_the_real_flight(graph, data, room_map, room_flight):
    displays = yaml.safe_load((ROOT / "rviz/localize.rviz").read_text())["Visualization Manager"][
        "Displays"
    ]
    shown = {d["Topic"]["Value"]: d for d in displays if "Topic" in d}
    for topic, display in shown.items():
        is_latched = display["Topic"]["Durability Policy"] == "Transient Local"
        graph.listen(
            topic, DISPLAYED[display["Class"].split("/")[1]], topics.LATCHED if is_latched else 200
        )
    graph.listen("/tf", TFMessage)
    graph.listen("/vil/odometry", Odometry)
    live = graph.vil(
        "live", "--calib", room_flight, "--map", room_map.path, stderr=subprocess.PIPE, text=True
    )
    Replay(graph, room_flight).play()

    poses = graph.poses()
    assert len(poses) >= 60
    assert compare(poses, read_trajectory(data / "euroc/V1_01_flight")).rmse <= 0.03
    assert {message.header.frame_id for message in graph.heard["/vil/pose"]} == {"map"}
    assert np.linalg.eigvalsh(graph.heard["/vil/pose"][-1].pose.covariance.reshape(6, 6)).min() > 0
    map_odom, odom_base = transforms(graph, "map", "odom"), transforms(graph, "odom", "base_link")
    stamp = poses.stamps_ns[-1]
    np.testing.assert_allclose(
        map_odom[max(map_odom)] @ odom_base[stamp], poses.poses[-1], atol=1e-6
    )
    assert max(map_odom) == stamp + 200_000_000
    assert graph.heard["/vil/odometry"][-1].child_frame_id == "base_link"
    graph.spin_until(lambda: all(graph.heard[topic] for topic in shown))  # some go by a timer
    assert diagnosed(graph, "localized")

    live.send_signal(signal.SIGINT)
    assert "Traceback" not in live.communicate(timeout=240)[1]
    assert live.returncode == 0


def test_the_nodes_localize_in_bare_lines_from_a_pose_given_in_rviz(
    graph, data, room_flight, tmp_path
):
    truth = read_trajectory(data / "euroc/V1_01_flight")
    add_lines(tmp_path, read_lines(data / "euroc/V1_lines.txt"))
    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.listen("/vil/line_image", Image)
    graph.vil("live", "--calib", room_flight, "--map", tmp_path)
    replay = Replay(graph, room_flight)
    publisher = graph.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    click = PoseWithCovarianceStamped()
    click.pose = conversions.pose_with_covariance(
        shifted(0.1, -0.1, 0.1) @ truth.poses[2], np.zeros((6, 6))
    )
    deliver(graph, publisher, click)
    replay.play()
    assert len(graph.poses()) >= 40
    assert compare(graph.poses(), truth).rmse <= 0.07
    assert graph.heard["/vil/line_image"][-1].encoding == "bgr8"


def test_the_nodes_localize_in_a_cloud(graph, data, kitti_map):
    drive, calibration = data / "kitti_0013/drive.bag", data / "kitti_0013/camchain-imucam.yaml"
    truth = read_trajectory(drive.with_name("groundtruth.tum"))
    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.vil(
        "live",
        "--calib",
        calibration,
        "--map",
        kitti_map.path,
        *rough_start(truth.poses[0], 1, 0.5, 2),
    )
    Replay(graph, drive).play()
    assert len(graph.poses()) >= 90
    assert compare(graph.poses(), truth).distances.mean() < 0.7


def test_follows_a_best_effort_compressed_camera_and_reports_the_missing_imu(graph, room_flight):
    graph.listen("/vil/tracks", PointCloud2)
    graph.vil("live", "--calib", room_flight, "--set", "image_topic=/eye/compressed")
    camera = graph.node.create_publisher(
        CompressedImage, "/eye/compressed", qos_profile_sensor_data
    )
    jpeg = conversions.as_bytes(next((room_flight / "mav0/cam0/data").iterdir()).read_bytes())
    graph.node.create_timer(0.1, lambda: camera.publish(CompressedImage(format="jpeg", data=jpeg)))
    graph.spin_until(
        lambda: graph.heard["/vil/tracks"] and diagnosed(graph, "no IMU heard on /imu0")
    )
    graph.spin_until(lambda: diagnosed(graph, "tracking"))  # each node reports in its own time
    assert len(decode(graph.heard["/vil/tracks"][-1], Tracks).ids) > 50


def test_an_unknown_parameter_stops_a_node_with_a_hint(graph):
    command = [
        sys.executable,
        "-m",
        "vil_localizer.nodes",
        "fuser",
        "--ros-args",
        "-p",
        "window:=9",
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert "did you mean 'window_size'" in result.stderr


def test_one_server_answers_two_robots_and_a_satellite_fix_guides_it(
    graph, room_map, room_flight, tmp_path
):
    shutil.copytree(room_map.path, tmp_path / "map")
    set_georeference(tmp_path / "map", "EPSG:3857")  # its origin is at 0° N, 0° E
    graph.start_node("map_server", map=tmp_path / "map", calib=room_flight, robots="here away")
    keypoints = describe(next(open_recording(room_flight).frames()).load(), 800)
    for robot, latitude in (("here", 0.0), ("away", 0.1)):
        fix = NavSatFix(latitude=latitude, status=NavSatStatus(status=NavSatStatus.STATUS_FIX))
        graph.listen(f"/{robot}/vil/matches", PointCloud2)
        for topic, message in (
            ("fix", fix),
            ("vil/prediction", encode(Prediction(keypoints.stamp_ns))),
            ("vil/keypoints", encode(keypoints)),
        ):
            publisher = graph.node.create_publisher(type(message), f"/{robot}/{topic}", 1)
            graph.node.create_timer(0.3, partial(publisher.publish, message))
    here, away = graph.heard["/here/vil/matches"], graph.heard["/away/vil/matches"]
    graph.spin_until(lambda: min(len(here), len(away)) >= 6)
    assert len(decode(here[-1], Matches).points) > 30
    assert len(decode(away[-1], Matches).points) == 0


def test_the_server_answers_a_fuser_that_lags_by_more_than_a_keyframe(graph, room_map, room_flight):
    graph.listen("/vil/matches", PointCloud2)
    graph.start_node("map_server", map=room_map.path, calib=room_flight)
    keypoints, predictions = (
        graph.node.create_publisher(PointCloud2, topic, 10)
        for topic in (topics.KEYPOINTS, topics.PREDICTION)
    )
    deliver(graph, keypoints, *(encode(Keypoints(stamp_ns)) for stamp_ns in (1, 2, 3)))
    # By the time of the second prediction, its keyframe is out of date.
    deliver(graph, predictions, *(encode(Prediction(stamp_ns)) for stamp_ns in (2, 1, 3)))
    answered = graph.heard["/vil/matches"]
    graph.spin_until(lambda: answered and stamp_of(answered[-1]) == 3)
    assert [stamp_of(message) for message in answered] == [2, 3]
