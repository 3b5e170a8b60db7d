"""Wheels and satellite fixes, live."""

from dataclasses import replace

import numpy as np
import pyproj
from geometry_msgs.msg import PoseWithCovarianceStamped

from mock_robot import T_BASE_IMU, MockRobot, fixed_joints, write_bag
from ros_support import BareNode, Replay, wait_for_report
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.mapping import add_lines
from vil_localizer.maps import set_georeference
from vil_localizer.messages import SatelliteFix, WheelSample
from vil_localizer.nodes import conversions
from vil_localizer.nodes.plumbing import VehicleInput, latch_transforms
from vil_localizer.nodes.plumbing.robot_frames import RobotFrames

TOPICS = {"wheel_topic": "/odom", "fix_topic": "/gps/fix"}


def test_a_played_robot_is_localized_in_the_dark_by_its_wheels_and_fixes(graph, tmp_path):
    robot = MockRobot(10, width=106, is_dark=True, radius=7)  # the fixes need a long path
    truth = replace(robot.truth, poses=robot.truth.poses @ T_BASE_IMU)
    to_degrees = pyproj.Transformer.from_crs("EPSG:3857", "EPSG:4326").transform
    fixes = [
        (int(s), "/gps/fix", SatelliteFix(int(s), *to_degrees(x, y), 300 + z, np.full(3, 0.02)))
        for s, (x, y, z) in zip(truth.stamps_ns[::10], truth.positions[::10], strict=True)
    ]
    rows = [*robot.messages(), *((s, topic, conversions.satellite_fix(f)) for s, topic, f in fixes)]
    moving = [r for r in rows if r[0] > truth.stamps_ns[0] + 6 * 10**9 or r[1] == "/tf_static"]
    bag = write_bag(tmp_path / "bag", sorted(moving, key=lambda row: row[0]))
    site = add_lines(tmp_path / "map", np.eye(2, 3)[None]).path
    set_georeference(site, "EPSG:3857", 300.0)

    graph.listen("/vil/pose", PoseWithCovarianceStamped)
    graph.vil("live", "--map", site, *(f"--set={key}={name}" for key, name in TOPICS.items()))
    Replay(graph, bag, **TOPICS).play()
    assert len(graph.poses()) >= 10
    assert compare(graph.poses(), truth).distances.max() < 0.3
    counted = {"wheel messages", "fixes used"}
    wait_for_report(
        graph, "fuser", lambda s: counted <= {v.key for v in s.values if v.value != "0"}
    )


def test_wheels_that_cannot_be_used_are_named(bare_graph):
    node = BareNode(bare_graph, wheel_topic="odom")
    frames, rig = RobotFrames(node), MockRobot(0.1, width=106, is_dark=True).rig
    frames.imu_frame = "camera_gyro_optical_frame"
    vehicle = VehicleInput(node, Fuser(rig, Config()), frames)
    message = conversions.wheels(WheelSample(10**10, 0.5, 0.0), "base_footprint")
    base = bare_graph.node.create_publisher(type(message), "/odom", 10)

    def problem_at(imu_stamp_ns):
        base.publish(message)
        bare_graph.spin_for(0.02)
        frames.update()
        vehicle.catch_up(imu_stamp_ns)
        return vehicle.problem

    bare_graph.spin_until(lambda: "no TF from 'base_footprint'" in problem_at(10**10))
    latch_transforms(bare_graph.node, fixed_joints().transforms)
    bare_graph.spin_until(lambda: not problem_at(10**10))
    assert "stamped -5.0 s from the IMU" in problem_at(15 * 10**9)
