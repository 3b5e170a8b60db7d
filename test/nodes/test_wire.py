"""The hand-made bytes, against those of rclpy."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message

from vil_localizer.geometry import exp_rotation, make_transform
from vil_localizer.messages import ImuSample
from vil_localizer.nodes import conversions
from vil_localizer.nodes.plumbing.wire import path_bytes, read_imu, stamped_pose

FRAMES = ["é_imu_link"[:length] for length in range(10)]  # every alignment
STAMP_NS = 1_700_000_000_987_654_321


@pytest.mark.parametrize("frame", FRAMES)
def test_an_imu_sample_is_read_from_its_bytes(frame):
    sent = ImuSample(STAMP_NS, np.array([0.1, -0.2, 0.3]), np.array([4.0, 5.0, -9.0]))
    sample, heard_frame = read_imu(serialize_message(conversions.imu(sent, frame)))
    assert (sample.stamp_ns, heard_frame) == (STAMP_NS, frame)
    assert [*sample.angular_velocity, *sample.acceleration] == [0.1, -0.2, 0.3, 4.0, 5.0, -9.0]


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("count", [0, 3])
def test_a_path_is_written_as_rclpy_reads_it(frame, count):
    turns = np.random.default_rng(0).normal(size=(count, 3))
    poses = {STAMP_NS + k: make_transform(exp_rotation(v), 7 * v) for k, v in enumerate(turns)}
    written = path_bytes(STAMP_NS + 5, frame, [stamped_pose(*each) for each in poses.items()])
    assert deserialize_message(written, Path) == Path(
        header=conversions.header(STAMP_NS + 5, frame),
        poses=[
            PoseStamped(header=conversions.header(stamp_ns, frame), pose=conversions.pose(T))
            for stamp_ns, T in poses.items()
        ],
    )
