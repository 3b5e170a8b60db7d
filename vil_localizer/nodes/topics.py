"""Topic names, relative to the nodes' namespace, and their QoS profiles."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..config import Config

IMAGE, RIGHT_IMAGE, IMU = "cam0/image_raw", "cam1/image_raw", "imu0"
INITIAL_POSE, WHEELS, SATELLITE_FIX = "initialpose", "wheels0", "fix"

TRACKS, KEYPOINTS, PREDICTION = "vil/tracks", "vil/keypoints", "vil/prediction"
MATCHES, ANSWER = "vil/matches", "vil/answer"

POSE, ODOMETRY, PATH = "vil/pose", "vil/odometry", "vil/path"
MAP_POINTS = "vil/map_points"
MATCH_MARKERS = "vil/match_markers"
FEATURE_IMAGE = "vil/feature_image"
MAP_LINES, LINE_IMAGE = "vil/map_lines", "vil/line_image"
IMU_ODOMETRY = "vil/odometry_imu_rate"
NEEDS, RIG, BOOKMARK, MAP_SWITCH = "vil/needs", "vil/rig", "vil/bookmark", "vil/map_switch"
NEEDS_IN_USE, GEOREFERENCE = "vil/needs_in_use", "vil/georeference"
RESET, RELOCALIZE, LOAD_MAP = "vil/reset", "vil/relocalize", "vil/load_map"
DIAGNOSTICS = "/diagnostics"
# What Nav2 knows AMCL by, and the lifecycle's word to the fuser.
AMCL_POSE, GLOBAL_LOCALIZATION, BOND = "amcl_pose", "reinitialize_global_localization", "bond"
SET_INITIAL_POSE, NO_MOTION_UPDATE = "set_initial_pose", "request_nomotion_update"
IS_ACTIVE = "vil/is_active"

# Every queue is short, so that an overloaded node drops old data instead of falling behind.
EVERY_FRAME = QoSProfile(depth=10)
EVERY_SAMPLE = QoSProfile(depth=100)
NEWEST_QUERIES = QoSProfile(depth=2)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
ANY_SENSOR = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
ANY_WHEELS = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
IMAGE_DEPTH, IMU_DEPTH = 5, 1000


def image_topics(config: Config) -> tuple[str, str]:
    return config.image_topic or IMAGE, config.right_image_topic or RIGHT_IMAGE


def vehicle_topics(config: Config) -> tuple[str, str]:
    return config.wheel_topic or WHEELS, config.fix_topic or SATELLITE_FIX


def kept(topic: str) -> str:
    """Where another node latches this topic's last message, which so outlives its publisher."""
    return f"{topic}_kept"
