"""What the map server exchanges with one robot."""

import math
import time
from collections import deque

from rclpy.duration import Duration
from sensor_msgs.msg import NavSatFix, PointCloud2

from ..config import Config
from ..geometry import Camera
from ..maps import GEOREFERENCE, Georeference, Map
from ..matching import MapServer
from ..messages import Keypoints, PositionFix, Prediction
from . import topics
from .plumbing import StageNode, encode

_USUAL_FIX_SIGMA = 10.0
_FIX_LIFE_S = 5.0
_ACKNOWLEDGE_S = 1


class ServedMap:
    def __init__(self, path: str, camera: Camera, config: Config) -> None:
        self.map = Map(path)
        self.server = MapServer(self.map, camera, config)
        self.georeference = Georeference(self.map) if GEOREFERENCE in self.map.layers else None


class Channel:
    """One robot's topics."""

    def __init__(self, node: StageNode, prefix: str, camera: Camera, served: ServedMap) -> None:
        self._camera = camera
        self._waiting: Keypoints | None = None
        self._predictions: deque[Prediction] = deque(maxlen=4)
        self._fix: PositionFix | None = None
        self._fix_time = 0.0
        self.queries = 0
        self._matches = node.create_publisher(
            PointCloud2, prefix + topics.MATCHES, topics.NEWEST_QUERIES
        )
        self._needs = node.create_publisher(PointCloud2, prefix + topics.NEEDS, topics.LATCHED)
        self.serve(served)
        node.create_subscription(
            NavSatFix, prefix + topics.SATELLITE_FIX, self._on_fix, topics.ANY_SENSOR
        )
        node.listen(
            prefix + topics.PREDICTION, Prediction, self._on_prediction, topics.NEWEST_QUERIES
        )
        node.listen(prefix + topics.KEYPOINTS, Keypoints, self._on_keypoints, topics.NEWEST_QUERIES)

    def serve(self, served: ServedMap) -> None:
        self._server = served.server.for_camera(self._camera)
        self._georeference = served.georeference
        self._waiting, self._fix, self.is_paused = None, None, False
        self._predictions.clear()
        self._needs.publish(encode(self._server.needs))

    def wait_until_heard(self) -> None:
        self._needs.wait_for_all_acked(Duration(seconds=_ACKNOWLEDGE_S))

    def _on_fix(self, message: NavSatFix) -> None:
        if self._georeference is None:
            return
        position = self._georeference.to_map(message.latitude, message.longitude)
        variance = max(message.position_covariance[[0, 4]])
        if message.status.status >= 0 and math.isfinite(position.sum()):
            self._fix = PositionFix(
                position, math.sqrt(variance) if variance > 0 else _USUAL_FIX_SIGMA
            )
            self._fix_time = time.monotonic()

    def _on_prediction(self, prediction: Prediction) -> None:
        self._predictions.append(prediction)
        self._answer_if_predicted()

    def _on_keypoints(self, keypoints: Keypoints) -> None:
        # A keyframe whose prediction never came is dropped: no fuser is there to use its answer.
        self._waiting = None if self.is_paused else keypoints
        self._answer_if_predicted()

    def _answer_if_predicted(self) -> None:
        keypoints = self._waiting
        for prediction in self._predictions:
            if keypoints is not None and prediction.stamp_ns == keypoints.stamp_ns:
                self._waiting, self.queries = None, self.queries + 1
                fix = self._fix if time.monotonic() - self._fix_time < _FIX_LIFE_S else None
                self._matches.publish(encode(self._server.match(keypoints, prediction, fix)))
                self._server.prefetch(prediction)
                return
