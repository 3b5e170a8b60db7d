"""Our share of TF, beside a robot's own."""

import numpy as np
import pytest
from tf2_msgs.msg import TFMessage

from mock_robot import T_BASE_IMU, T_FOOTPRINT_BASE, fixed_joints, placed
from ros_support import BareNode, transforms
from vil_localizer.geometry import invert
from vil_localizer.nodes import topics
from vil_localizer.nodes.plumbing.robot_frames import RobotFrames
from vil_localizer.nodes.plumbing.tf import latch_transforms, transform_message

T_ODOM_BASE, T_MAP_BASE = placed(1, 2, 0.1, 0.3), placed(-3, 1, 0.1, 1.0)


class Stage:
    def __init__(self, graph, **settings):
        graph.listen("/tf", TFMessage)
        self._graph, self.node, self.stamp_ns = graph, BareNode(graph, **settings), 0
        self.frames = RobotFrames(self.node)
        self.frames.imu_frame = "camera_gyro_optical_frame"

    def step_until(self, is_done):
        def step():
            self.stamp_ns += 10**9
            self.frames.update(self.stamp_ns)
            self.frames.publish(self.stamp_ns, T_ODOM_BASE, T_MAP_BASE)
            self._graph.spin_for(0.02)
            return is_done()

        self._graph.spin_until(step)


def test_odometry_goes_to_the_top_of_the_robots_fixed_frames(bare_graph):
    stage = Stage(bare_graph)
    latch_transforms(bare_graph.node, fixed_joints().transforms)
    stage.step_until(lambda: transforms(bare_graph, "odom", "base_footprint"))
    *_, T_odom_foot = transforms(bare_graph, "odom", "base_footprint").values()
    np.testing.assert_allclose(T_odom_foot @ T_FOOTPRINT_BASE, T_ODOM_BASE, atol=1e-9)
    np.testing.assert_allclose(stage.frames.T_imu_base, invert(T_BASE_IMU), atol=1e-9)
    assert not stage.frames.problem + stage.frames.doubt

    wheels = bare_graph.node.create_publisher(TFMessage, "/tf", 10)
    joint = TFMessage(transforms=[transform_message(np.eye(4), 5, "odom", "base_footprint")])
    stage.step_until(lambda: wheels.publish(joint) or not stage.frames.owns_odom)


def test_a_missing_mount_is_named_and_a_joint_that_we_displaced_is_said_again(bare_graph):
    stage = Stage(bare_graph)
    stage.step_until(lambda: transforms(bare_graph, "odom", "base_link"))
    assert "no TF from base_link to the IMU's frame" in stage.frames.doubt

    bare_graph.listen("/tf_static", TFMessage, topics.LATCHED)
    latch_transforms(bare_graph.node, fixed_joints().transforms)
    stage.step_until(lambda: transforms(bare_graph, "odom", "base_footprint"))
    stage.node.do_chores()
    stage.node.do_chores()
    bare_graph.spin_until(lambda: len(bare_graph.heard["/tf_static"][-1].transforms) == 1)
    (joint,) = bare_graph.heard["/tf_static"][-1].transforms
    assert (joint.header.frame_id, joint.child_frame_id) == ("base_footprint", "base_link")
    assert joint.transform.translation.z == pytest.approx(0.1)
    for _ in range(10):
        stage.node.do_chores()
    bare_graph.spin_until(lambda: bare_graph.node.count_publishers("/tf_static") == 1)


def test_a_base_that_tf_knows_is_never_given_the_imus_axes(bare_graph):
    stage = Stage(bare_graph)
    latch_transforms(bare_graph.node, fixed_joints().transforms[:1])
    stage.step_until(lambda: stage.frames.problem)
    assert "no TF from base_link to the IMU's frame" in stage.frames.problem
    assert not stage.frames.publish(stage.stamp_ns, T_ODOM_BASE, T_MAP_BASE)


def test_odometry_under_another_name_and_a_rival_localizer_are_named(bare_graph):
    stage, tf = Stage(bare_graph), bare_graph.node.create_publisher(TFMessage, "/tf", 10)
    latch_transforms(bare_graph.node, fixed_joints().transforms)
    pairs = ("odom_combined", "base_footprint"), ("map", "odom")
    others = TFMessage(transforms=[transform_message(np.eye(4), 5, *pair) for pair in pairs])
    stage.step_until(
        lambda: (
            tf.publish(others)
            or ("'odom_combined'" in stage.frames.problem and "stop AMCL" in stage.frames.doubt)
        )
    )
    assert not stage.frames.publish(stage.stamp_ns, T_ODOM_BASE, T_MAP_BASE)
