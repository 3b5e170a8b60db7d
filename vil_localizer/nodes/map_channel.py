"""What the map server exchanges with one robot."""

import json
import posixpath
import time
from collections import deque

import numpy as np
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_msgs.msg import String

from ..config import Config
from ..formats.recordings import fix_from_message
from ..geometry import Camera
from ..maps import GEOREFERENCE, Georeference, Map
from ..matching import MapServer
from ..messages import Keypoints, Needs, PositionFix, Prediction
from . import topics
from .plumbing import StageNode, encode, never

_FIX_LIFE_S = 5.0
_PENDING_KEYFRAMES = 10  # as many as the frames that can queue before a fuser


class ServedMap:
    def __init__(self, path: str, camera: Camera, config: Config) -> None:
        self.map = Map(path)
        self.server = MapServer(self.map, camera, config)
        self.georeference = Georeference(self.map) if GEOREFERENCE in self.map.layers else None


class Channel:
    """One robot's topics."""

    def __init__(self, node: StageNode, prefix: str, camera: Camera, served: ServedMap) -> None:
        self._node, self._camera = node, camera
        self._waiting: deque[Keypoints] = deque(maxlen=_PENDING_KEYFRAMES)
        self._predictions: deque[Prediction] = deque(maxlen=_PENDING_KEYFRAMES)
        self._fix: PositionFix | None = None
        self._fix_time = 0.0
        self.queries = 0
        self._matches = node.create_publisher(
            PointCloud2, prefix + topics.MATCHES, topics.NEWEST_QUERIES
        )
        self._needs = node.create_publisher(PointCloud2, prefix + topics.NEEDS, topics.LATCHED)
        self._place = node.create_publisher(String, prefix + topics.GEOREFERENCE, topics.LATCHED)
        self._fusers_map_id: int | None = None
        self._needs_in_use = node.listen(
            prefix + topics.NEEDS_IN_USE, Needs, self._on_needs_in_use, topics.LATCHED, never
        )
        self.serve(served)
        fix_topic = posixpath.join(prefix, topics.vehicle_topics(node.config)[1])
        node.create_subscription(NavSatFix, fix_topic, self._on_fix, topics.ANY_SENSOR)
        node.listen(
            prefix + topics.PREDICTION, Prediction, self._on_prediction, topics.NEWEST_QUERIES
        )
        node.listen(prefix + topics.KEYPOINTS, Keypoints, self._on_keypoints, topics.NEWEST_QUERIES)

    def serve(self, served: ServedMap) -> None:
        self._server = served.server.for_camera(self._camera)
        self._georeference = served.georeference
        self._fix, self.is_paused = None, False
        self._waiting.clear()
        self._predictions.clear()
        self._needs.publish(encode(self._server.needs))
        place = served.georeference.attributes if served.georeference else {}
        self._place.publish(String(data=json.dumps({**place, "map_id": self._server.needs.map_id})))

    def is_fuser_in_another_map(self) -> bool:
        self._needs_in_use.drain()
        has_fuser = self._node.count_publishers(self._needs_in_use.topic) > 0
        return has_fuser and self._fusers_map_id != self._server.needs.map_id

    def _on_needs_in_use(self, needs: Needs) -> None:
        self._fusers_map_id = needs.map_id

    def _on_fix(self, message: NavSatFix) -> None:
        if self._georeference is None or (received := fix_from_message(message)) is None:
            return
        fix = self._georeference.placed(received)
        if np.isfinite(fix.position[:2]).all():
            self._fix = PositionFix(fix.position[:2], float(fix.sigmas[:2].max()))
            self._fix_time = time.monotonic()

    def _on_prediction(self, prediction: Prediction) -> None:
        self._predictions.append(prediction)
        self._answer_if_predicted()

    def _on_keypoints(self, keypoints: Keypoints) -> None:
        self._waiting.append(keypoints)
        self._answer_if_predicted()

    def _answer_if_predicted(self) -> None:
        """The newest keyframe that the fuser has reached. Those before it are out of date."""
        predictions = {prediction.stamp_ns: prediction for prediction in self._predictions}
        reached = [each for each in self._waiting if each.stamp_ns in predictions]
        if self.is_paused or not reached:
            return
        keypoints, prediction = reached[-1], predictions[reached[-1].stamp_ns]
        while self._waiting.popleft() is not keypoints:
            pass
        self.queries += 1
        fix = self._fix if time.monotonic() - self._fix_time < _FIX_LIFE_S else None
        self._matches.publish(encode(self._server.match(keypoints, prediction, fix)))
        self._server.prefetch(prediction)
