"""Services, killed nodes and overload."""

import json
import shutil
import signal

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

from ros_support import Replay, call, request, wait_for_report
from support import frames_in
from vil_localizer.formats import read_lines, stamp_of
from vil_localizer.mapping import add_lines
from vil_localizer.nodes import conversions, topics


def hear_more(graph, topic, count):
    wanted = len(graph.heard[topic]) + count
    graph.spin_until(lambda: len(graph.heard[topic]) >= wanted)


def stage(live, name):
    return next(p for p in psutil.Process(live.pid).children() if name in p.cmdline())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def restart(graph, live, name):
    """Kill a node, and wait until its successor is ready."""
    victim = stage(live, name)
    victim.kill()
    graph.spin_until(lambda: not victim.is_running())
    wait_for_report(graph, name, lambda status: status.values)  # it has no figures until then


@pytest.fixture
def live(graph, room_map):
    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.listen("/vil/odometry", Odometry)
    return graph.vil("live", "--map", room_map.path)  # the player tells them the calibration


def test_each_node_is_killed_in_turn(graph, live, room_flight, room_truth):
    """By the clock and over and over, so that nodes die and start in the midst of data."""
    graph.vil("play", room_flight, "--loop", "--speed", "0.7", "--wait", "240")
    relocalize = graph.node.create_client(Trigger, "/vil/relocalize")
    hear_more(graph, "/vil/pose", 5)
    graph.spin_until(relocalize.service_is_ready)
    for name in ("map_server", "pose_solver"):
        stage(live, name).suspend()
        hear_more(graph, "/vil/odometry", 20)  # two keyframes go unanswered
        restart(graph, live, name)
        relocalizing = relocalize.call_async(Trigger.Request())  # so that poses need the successor
        graph.spin_until(relocalizing.done)
        hear_more(graph, "/vil/pose", 10)
    for name in ("features", "fuser"):
        restart(graph, live, name)
        hear_more(graph, "/vil/pose", 10)
    poses = graph.poses()
    assert abs(poses.positions - room_truth.at(poses.stamps_ns)[:, :3, 3]).max() < 0.3
    children = psutil.Process(live.pid).children()
    live.send_signal(signal.SIGINT)
    assert live.wait(240) == 0
    assert not any(child.is_running() for child in children)


def test_services_leave_no_stale_pose(graph, live, data, room_flight, xfeat_map, tmp_path):
    replay = Replay(graph, room_flight)
    poses, odometry = graph.heard["/vil/pose"], graph.heard["/vil/odometry"]

    def play_until_more(heard, count):
        wanted = len(heard) + count
        replay.play(lambda: len(heard) >= wanted)
        assert len(heard) >= wanted

    def longest_gap_s(heard):
        return np.diff([stamp_of(message) for message in heard]).max() / 1e9

    play_until_more(poses, 5)
    assert longest_gap_s(poses) < 0.06
    assert call(graph, "/vil/relocalize", Trigger).success
    play_until_more(poses, 8)
    assert longest_gap_s(poses) > 0.09
    assert longest_gap_s(odometry) < 0.06
    assert call(graph, "/vil/reset", Trigger).success
    play_until_more(poses, 8)
    assert longest_gap_s(odometry) > 0.2

    missing = call(graph, "/vil/load_map", LoadMap, map_url=str(tmp_path / "gone"))
    assert missing.result == LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST
    replay.rewind()
    play_until_more(poses, 5)
    elsewhere = add_lines(tmp_path / "lines", read_lines(data / "euroc/V1_lines.txt") + 100)
    switched = call(graph, "/vil/load_map", LoadMap, map_url=str(elsewhere.path))
    assert switched.result == LoadMap.Response.RESULT_SUCCESS
    count = len(poses)
    play_until_more(odometry, 10)
    for name in ("map_server", "features", "map_server"):  # none may go back to the first map
        restart(graph, live, name)
    play_until_more(odometry, 30)
    assert all(message.pose.pose.position.x > 50 for message in poses[count:])
    # The features node has no model, and gets the network of this map from the server.
    call(graph, "/vil/load_map", LoadMap, map_url=f"file://{xfeat_map.path}")
    play_until_more(poses, 5)
    assert poses[-1].pose.pose.position.x < 50


def test_a_shared_server_waits_for_its_robots_to_switch_maps_and_recalls_the_map_from_them(
    graph, room_map, room_flight, tmp_path
):
    other = add_lines(tmp_path / "lines", np.eye(2, 3)[None])
    graph.listen("/far/vil/map_switch_kept", String, topics.LATCHED)
    fuser = graph.start_node("fuser", "/far", calib=room_flight)
    parameters = {"map": room_map.path, "calib": room_flight, "robots": "near far"}
    server = graph.start_node("map_server", **parameters)
    wait_for_report(graph, "fuser")
    wait_for_report(graph, "map_server")

    fuser.send_signal(signal.SIGSTOP)  # as if in the middle of a frame in the first map
    switch = request(graph, "/vil/load_map", LoadMap, map_url=str(other.path))
    graph.spin_for(1.5)
    assert not switch.done()
    fuser.send_signal(signal.SIGCONT)
    graph.spin_until(lambda: switch.done() and graph.heard["/far/vil/map_switch_kept"])

    server.kill()
    server.wait()
    graph.start_node("map_server", **parameters)
    served = KeyValue(key="map", value=str(other.path))
    wait_for_report(graph, "map_server", lambda status: served in status.values)


def test_nodes_do_not_outlive_a_killed_supervisor(graph):
    graph.listen("/vil/rig", PointCloud2, topics.LATCHED)
    live = graph.vil("live", "--calib", "euroc")
    graph.spin_until(lambda: graph.heard["/vil/rig"])
    nodes = psutil.Process(live.pid).children()
    live.kill()
    assert len(nodes) == 2
    graph.spin_until(lambda: all(map(has_ended, nodes)))


def test_ros_arguments_reach_each_node_as_the_launch_file_gives_them(graph, tmp_path):
    (file := tmp_path / "own.yaml").write_text("/**: {ros__parameters: {imu_topic: from_file}}")
    live = graph.vil(
        *("live", "--calib", "euroc", "--map", tmp_path / "elsewhere", "--remote-map"),
        *("--set", "imu_topic=from_set", "--ros-args", "-r", "fuser:__node:=vil_fuser"),
        *("--ros-args", "-r", "__ns:=/r1", "--params-file", file),
    )
    graph.spin_until(lambda: graph.subscriptions("/r1/from_file", "vil_fuser"))
    graph.spin_until(lambda: graph.subscriptions("/r1/vil/matches", "pose_solver"))
    names = {child.name() for child in psutil.Process(live.pid).children()}
    assert names == {"features", "fuser", "pose_solver"}


def test_a_successor_shares_no_port_with_the_dead(graph):
    def ports():
        first = 7400 + 250 * graph.node.context.get_domain_id()  # as the RTPS standard has it
        bound = {each.laddr.port for each in stage(live, "fuser").net_connections("udp")}
        return bound & set(range(first + 10, first + 250))

    live = graph.vil("live", "--calib", "euroc")
    wait_for_report(graph, "fuser")
    first = ports()
    restart(graph, live, "fuser")
    assert first
    assert not first & ports()


def test_a_node_that_fell_behind_skips_to_the_newest_frames(graph, room_flight, room_events):
    graph.listen("/vil/tracks", PointCloud2)
    camera = graph.node.create_publisher(Image, "/cam0/image_raw", 10)
    frames = frames_in(room_events)
    features = graph.start_node("features", calib=room_flight)
    graph.spin_until(lambda: camera.get_subscription_count() and graph.heard["/diagnostics"])
    graph.settle()
    features.send_signal(signal.SIGSTOP)
    for frame in frames:
        camera.publish(conversions.image(frame.load_image(), frame.stamp_ns, "lens"))
    features.send_signal(signal.SIGCONT)
    heard = graph.heard["/vil/tracks"]
    graph.spin_until(lambda: heard and stamp_of(heard[-1]) == frames[-1].stamp_ns)
    assert len(heard) < 25
    # A terminal's Ctrl-C is followed by the launcher's, at any moment of the exit.
    graph.spin_until(lambda: features.send_signal(signal.SIGINT) or features.poll() is not None)
    assert features.returncode == 0


def test_a_mistake_ends_the_nodes_instead_of_restarting_them(graph, room_map, tmp_path, capfd):
    manifest = json.loads((room_map.path / "map.json").read_text())
    manifest["layers"]["points"]["attributes"]["descriptor"] = "future"
    (tmp_path / "map.json").write_text(json.dumps(manifest | {"sha256": None}))
    assert graph.start_node("map_server", calib="euroc", map=tmp_path).wait(240) == 2
    assert "'future' descriptors" in capfd.readouterr().err
    assert graph.vil("live", "--calib", "euroc", "--set", "imu_topic=/imu/").wait(240) == 2
    assert capfd.readouterr().err.count("error: fuser: Invalid topic name") == 1
    shutil.copytree(room_map.path, tmp_path / "cut")
    for array in (tmp_path / "cut/arrays").iterdir():
        array.write_bytes(array.read_bytes()[:-8])
    assert graph.vil("live", "--calib", "euroc", "--map", tmp_path / "cut").wait(240) == 2
    assert "error: " + str(tmp_path / "cut") in capfd.readouterr().err
