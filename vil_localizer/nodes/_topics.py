"""Topic names, relative to the nodes' namespace, and their QoS profiles."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

IMAGE, RIGHT_IMAGE, IMU = "cam0/image_raw", "cam1/image_raw", "imu0"
INITIAL_POSE, SATELLITE_FIX = "initialpose", "fix"

TRACKS, KEYPOINTS, PREDICTION = "vil/tracks", "vil/keypoints", "vil/prediction"
MATCHES, ANSWER = "vil/matches", "vil/answer"

POSE, ODOMETRY, PATH = "vil/pose", "vil/odometry", "vil/path"
MAP_POINTS, MATCH_MARKERS, FEATURE_IMAGE = (
    "vil/map_points",
    "vil/match_markers",
    "vil/feature_image",
)
MAP_LINES, LINE_IMAGE = "vil/map_lines", "vil/line_image"
NEEDS = "vil/needs"
DIAGNOSTICS = "/diagnostics"

# Every queue is short, so that an overloaded node drops old data instead of falling behind.
EVERY_FRAME = QoSProfile(depth=10)
NEWEST_QUERIES = QoSProfile(depth=2)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
ANY_SENSOR = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
IMAGE_DEPTH, IMU_DEPTH = 5, 1000
