import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.bags import BagWriter
from support import shifted
from vil_localizer.cli.poses import slam_poses
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording, write_tum
from vil_localizer.formats.poses import imu_poses
from vil_localizer.geometry import Trajectory, exp_rotation, invert, make_transform
from vil_localizer.messages import ImuSample
from vil_localizer.simulation.record import default_rig

START = 1_700_000_000 * 10**9
STAMPS = START + np.arange(61) * 50_000_000
ASKED = STAMPS[:-1] + 17_000_000
CAMERA = default_rig(False).cameras[0]
T_FOOT_BASE = shifted(z=0.1)
T_BASE_IMU = make_transform(exp_rotation(np.array([-1.2, 1.2, -1.1])), np.array([0.2, 0.1, 0.4]))


def map_odom(stamps):
    return np.array([shifted(3 + 0.02 * t, -2, 0, 1 + 0.01 * t) for t in (stamps - START) / 1e9])


def odom_foot(stamps):
    return np.array([shifted(0.5 * t, 0.1 * t * t, 0, 0.3 * t) for t in (stamps - START) / 1e9])


def map_base(stamps):
    return map_odom(stamps) @ odom_foot(stamps) @ T_FOOT_BASE


def pose_message(bag, T):
    turn = bag.make("geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
    return bag.make("geometry_msgs/Pose", bag.make("geometry_msgs/Point", *T[:3, 3]), turn)


def write_pose_topics(bag):
    def uncertain(T):
        return bag.make("geometry_msgs/PoseWithCovariance", pose_message(bag, T), np.zeros(36))

    zero = bag.make("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
    still = bag.make("geometry_msgs/Twist", zero, zero)
    twist = bag.make("geometry_msgs/TwistWithCovariance", still, np.zeros(36))
    path = []
    rows = zip(STAMPS.tolist(), odom_foot(STAMPS), map_base(STAMPS), strict=True)
    for k, (stamp, odom, base) in enumerate(rows):
        fields = {"child_frame_id": "base_footprint", "pose": uncertain(odom), "twist": twist}
        bag.write("/odom", "nav_msgs/Odometry", stamp, "odom", **fields)
        bag.write("/pose", "geometry_msgs/PoseStamped", stamp, "map", pose=pose_message(bag, base))
        if k % 20 == 0:
            kind = "geometry_msgs/PoseWithCovarianceStamped"
            bag.write("/amcl_pose", kind, stamp, "map", pose=uncertain(base))
            header = bag.header(stamp, "map")
            path.append(bag.make("geometry_msgs/PoseStamped", header, pose_message(bag, base)))
            bag.write("/path", "nav_msgs/Path", stamp, "map", poses=path)


def robot_bag(path, without=(), slam_delay_ns=0, placeholder=False):
    """`without` names the children whose links are not recorded."""
    with BagWriter(path) as bag:
        bag.image("/image", START, np.zeros((4, 4), np.uint8))
        bag.imu("/imu", ImuSample(START, np.ones(3), np.ones(3)), "imu")
        bag.camera_info("/camera_info", START, "sensor", CAMERA)
        fixed = [
            ("base_footprint", "base_link", T_FOOT_BASE),
            ("base_link", "imu", T_BASE_IMU),
            ("imu", "sensor", CAMERA.T_imu_camera),
        ]
        for parent, child, T in fixed:
            if child not in without:
                bag.static_transform(START, parent, child, T)
        if "imu" in without and "camera" not in without:
            bag.static_transform(START, "base_link", "sensor", T_BASE_IMU @ CAMERA.T_imu_camera)
        for stamp, T in zip(STAMPS.tolist(), odom_foot(STAMPS), strict=True):
            if "base_footprint" not in without:
                bag.transform(stamp, "odom", "base_footprint", T)
        for stamp, T in zip(STAMPS[::15].tolist(), map_odom(STAMPS[::15]), strict=True):
            if "odom" not in without:
                bag.transform(
                    stamp + slam_delay_ns, "/map", "odom", np.eye(4) if placeholder else T
                )
        write_pose_topics(bag)
    return open_recording(path)


def assert_true(poses):
    assert poses.covers(ASKED).all()
    np.testing.assert_allclose(poses.at(ASKED), map_base(ASKED) @ T_BASE_IMU, atol=5e-4)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return robot_bag(tmp_path_factory.mktemp("poses") / "bag")


@pytest.mark.parametrize("source", ["tf", "/odom", "/pose", "/amcl_pose", "/path"])
def test_every_source_gives_the_imu_in_the_map(bag, source):
    assert_true(imu_poses(bag, [source], Config()))


@pytest.mark.parametrize(
    ("frame", "T_base_frame", "mount"),
    [
        ("", T_BASE_IMU, None),
        ("imu0", T_BASE_IMU, None),
        ("base_footprint", invert(T_FOOT_BASE), None),
        ("cam0", T_BASE_IMU @ CAMERA.T_imu_camera, None),
        ("", shifted(1, yaw=1), invert(shifted(1, yaw=1)) @ T_BASE_IMU),
    ],
)
def test_a_file_may_hold_the_poses_of_any_frame(bag, tmp_path, frame, T_base_frame, mount):
    write_tum(tmp_path / "poses.tum", Trajectory(STAMPS, map_base(STAMPS) @ T_base_frame))
    assert_true(imu_poses(bag, [str(tmp_path / "poses.tum")], Config(), frame, mount))


def test_the_camera_or_a_given_mount_stands_in_for_an_imu_that_tf_lacks(tmp_path):
    by_camera = robot_bag(tmp_path / "camera", ["imu", "sensor"])
    by_camera.calibration = lambda: default_rig(False)
    assert_true(imu_poses(by_camera, ["tf"], Config()))
    bare = robot_bag(tmp_path / "bare", ["imu", "camera"])
    assert_true(imu_poses(bare, ["tf"], Config(), T_frame_imu=T_BASE_IMU))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"without": ["odom"]}, "no frame 'map', only those under odom; record /tf"),
        ({"without": ["base_footprint"]}, "no link from the tree of 'map' to 'base_footprint'"),
        ({"without": ["imu", "camera"]}, "nothing ties 'base_link' to the IMU.*--poses-mount"),
        ({"slam_delay_ns": 10**12}, "map -> odom shares no time.*use_sim_time"),
    ],
)
def test_a_broken_chain_is_named(tmp_path, fault, cause):
    with pytest.raises(InputError, match=cause):
        imu_poses(robot_bag(tmp_path / "bag", **fault), ["tf"], Config())


def test_a_wrong_topic_or_frame_is_named(bag):
    with pytest.raises(InputError, match=r"/poses: no such file.*has /amcl_pose, /odom, /path"):
        imu_poses(bag, ["/poses"], Config())
    with pytest.raises(InputError, match="no frame 'laser'"):
        imu_poses(bag, ["/pose"], Config(), "laser")
    with pytest.raises(InputError, match="'imu' is not fixed to 'odom'"):
        imu_poses(bag, ["/pose"], Config(), "odom")


def test_unasked_only_a_lone_bags_live_slam_is_used(bag, tmp_path):
    assert_true(slam_poses([bag], False, Config())[0])
    assert slam_poses([bag, bag], False, Config()) is None
    assert slam_poses([bag], True, Config()) is None
    assert slam_poses([robot_bag(tmp_path / "a", placeholder=True)], False, Config()) is None
    assert slam_poses([robot_bag(tmp_path / "b", ["odom"])], False, Config()) is None
