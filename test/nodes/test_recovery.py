"""Services, killed nodes and overload."""

import json
import signal
import subprocess

import numpy as np
import psutil
import pytest
from diagnostic_msgs.msg import KeyValue
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.srv import LoadMap
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger

from ros_support import call, diagnosed
from support import frames_in
from vil_localizer.formats import read_lines, stamp_of
from vil_localizer.mapping import add_lines
from vil_localizer.nodes import conversions, topics


def hear_more(graph, topic, count):
    wanted = len(graph.heard[topic]) + count
    graph.spin_until(lambda: len(graph.heard[topic]) >= wanted, 120)


def stage(live, name):
    return next((p for p in psutil.Process(live.pid).children() if name in p.cmdline()), None)


def restart(graph, live, name):
    """Kill a node, and wait until its successor is ready."""
    victim = stage(live, name)
    victim.kill()
    graph.spin_until(lambda: not victim.is_running() and stage(live, name))
    graph.heard["/diagnostics"].clear()
    graph.spin_until(
        lambda: any(m.status[0].name.endswith(name) for m in graph.heard["/diagnostics"])
    )


@pytest.fixture
def live(graph, room_map, room_flight):
    """The four nodes, localizing the flight over and over."""
    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.listen("/vil/odometry", Odometry)
    nodes = graph.vil("live", "--map", room_map.path)  # the player tells them the calibration
    graph.vil("play", room_flight, "--loop", "--speed", "0.7", "--wait", "240")
    hear_more(graph, "/vil/pose", 5)
    return nodes


def test_each_node_is_killed_in_turn(graph, live, room_truth):
    for name in ("map_server", "pose_solver"):
        stage(live, name).suspend()
        graph.spin_for(0.5)
        hear_more(graph, "/vil/odometry", 30)
        restart(graph, live, name)
        graph.heard["/diagnostics"].clear()
        graph.spin_until(lambda: diagnosed(graph, "initializing"))  # a new lap needs the map again
        hear_more(graph, "/vil/pose", 10)
    for name in ("features", "fuser"):
        restart(graph, live, name)
        hear_more(graph, "/vil/pose", 10)
    poses = graph.poses()
    assert abs(poses.positions - room_truth.at(poses.stamps_ns)[:, :3, 3]).max() < 0.3
    children = psutil.Process(live.pid).children()
    live.send_signal(signal.SIGINT)
    assert live.wait(30) == 0
    assert not any(child.is_running() for child in children)


def test_services_leave_no_stale_pose(graph, live, data, room_map, room_truth, tmp_path):
    for service, topic, least_s in (("reset", "odometry", 0.2), ("relocalize", "pose", 0.09)):
        poses, heard = graph.heard["/vil/pose"], graph.heard[f"/vil/{topic}"]
        poses.clear()
        graph.spin_until(
            lambda poses=poses: poses and stamp_of(poses[-1]) < room_truth.stamps_ns[30]
        )
        del heard[:-1]
        assert call(graph, f"/vil/{service}", Trigger).success
        hear_more(graph, "/vil/pose", 8)
        assert np.diff([stamp_of(message) for message in heard]).max() > least_s * 1e9

    missing = call(graph, "/vil/load_map", LoadMap, map_url=str(tmp_path / "gone"))
    assert missing.result == LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST
    hear_more(graph, "/vil/pose", 5)
    elsewhere = add_lines(tmp_path / "lines", read_lines(data / "euroc/V1_lines.txt") + 100)
    switched = call(graph, "/vil/load_map", LoadMap, map_url=str(elsewhere.path))
    assert switched.result == LoadMap.Response.RESULT_SUCCESS
    graph.spin_for(0.1)  # for what was on its way to this listener
    count = len(graph.heard["/vil/pose"])
    hear_more(graph, "/vil/odometry", 10)
    for name in ("map_server", "features", "map_server"):  # none may go back to the first map
        restart(graph, live, name)
    hear_more(graph, "/vil/odometry", 30)
    assert len(graph.heard["/vil/pose"]) == count
    call(graph, "/vil/load_map", LoadMap, map_url=f"file://{room_map.path}")
    hear_more(graph, "/vil/pose", 5)


def test_a_shared_server_recalls_a_switched_map_from_its_robots(
    graph, room_map, room_flight, tmp_path
):
    other = add_lines(tmp_path / "lines", np.eye(2, 3)[None])
    graph.listen("/far/vil/map_switch_kept", String, topics.LATCHED)
    graph.start_node("fuser", "/far", calib=room_flight)
    parameters = {"map": room_map.path, "calib": room_flight, "robots": "near far"}
    server = graph.start_node("map_server", **parameters)
    call(graph, "/vil/load_map", LoadMap, map_url=str(other.path))
    graph.spin_until(lambda: graph.heard["/far/vil/map_switch_kept"])
    server.kill()
    graph.spin_for(0.5)
    graph.heard["/diagnostics"].clear()
    graph.start_node("map_server", **parameters)
    served = KeyValue(key="map", value=str(other.path))
    graph.spin_until(
        lambda: any(served in m.status[0].values for m in graph.heard["/diagnostics"]), 60
    )


def test_nodes_do_not_outlive_a_killed_supervisor(graph):
    graph.listen("/vil/rig", PointCloud2, topics.LATCHED)
    live = graph.vil("live", "--calib", "euroc")
    graph.spin_until(lambda: graph.heard["/vil/rig"])
    nodes = psutil.Process(live.pid).children()
    live.kill()
    survivors = psutil.wait_procs(nodes, timeout=60)[1]
    assert len(nodes) == 2
    assert all(node.status() == psutil.STATUS_ZOMBIE for node in survivors)


def test_a_node_that_fell_behind_skips_to_the_newest_frames(graph, room_flight, room_events):
    graph.listen("/vil/tracks", PointCloud2)
    camera = graph.node.create_publisher(Image, "/cam0/image_raw", 10)
    frames = frames_in(room_events)
    features = graph.start_node("features", calib=room_flight)
    graph.spin_until(lambda: camera.get_subscription_count() and graph.heard["/diagnostics"])
    features.send_signal(signal.SIGSTOP)
    for frame in frames:
        camera.publish(conversions.image(frame.load_image(), frame.stamp_ns, "lens"))
    features.send_signal(signal.SIGCONT)
    heard = graph.heard["/vil/tracks"]
    graph.spin_until(lambda: heard and stamp_of(heard[-1]) == frames[-1].stamp_ns)
    assert len(heard) < 25


def test_a_mistake_ends_the_nodes_instead_of_restarting_them(
    graph, room_flight, room_map, tmp_path
):
    manifest = json.loads((room_map.path / "map.json").read_text().replace("rootsift", "future"))
    (tmp_path / "map.json").write_text(json.dumps(manifest | {"sha256": None}))
    nodes = graph.vil(
        "live", "--calib", room_flight, "--map", tmp_path, stderr=subprocess.PIPE, text=True
    )
    assert "'future' descriptors" in nodes.communicate(timeout=240)[1]
    assert nodes.returncode == 2
    nodes = graph.vil(
        "live", "--calib", "euroc", "--set", "imu_topic=/imu/", stderr=subprocess.PIPE, text=True
    )
    assert "error: fuser: Invalid topic name" in nodes.communicate(timeout=240)[1]
