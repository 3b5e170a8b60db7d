"""The `map_server` node."""

from collections import deque

from sensor_msgs.msg import PointCloud2

from ..errors import ConfigError
from ..maps import Map
from ..matching import MapServer
from ..messages import Keypoints, Prediction
from . import _conversions, _topics
from ._base import ERROR, OK, Health, StageNode
from ._codec import encode

_DRAWN_POINTS = 200_000


class MapServerNode(StageNode):
    def __init__(self) -> None:
        super().__init__("map_server")
        if not self.paths["map"]:
            raise ConfigError("map_server: set the parameter 'map' to the map's folder")
        self._map = Map(self.paths["map"])
        self._server = MapServer(self._map, self.rig.cameras[0])
        self._server.warm_up()
        self._waiting: Keypoints | None = None
        self._predictions: deque[Prediction] = deque(maxlen=4)
        self._queries = 0
        self._matches = self.create_publisher(PointCloud2, _topics.MATCHES, _topics.NEWEST_QUERIES)
        points, lines = self._map.drawing(_DRAWN_POINTS)
        for topic, message in (
            (_topics.NEEDS, encode(self._server.needs)),
            (_topics.MAP_POINTS, _conversions.cloud(points, self.config.map_frame)),
            (
                _topics.MAP_LINES,
                _conversions.line_list(lines, 0, self.config.map_frame, 0.01, (0.3, 0.7, 1.0, 1.0)),
            ),
        ):
            self.create_publisher(type(message), topic, _topics.LATCHED).publish(message)
        self.listen(_topics.PREDICTION, Prediction, self._on_prediction, _topics.NEWEST_QUERIES)
        self.listen(_topics.KEYPOINTS, Keypoints, self._on_keypoints, _topics.NEWEST_QUERIES)

    def health(self) -> Health:
        figures = {"map": self._map.path, "queries": self._queries}
        errors = self._server.tile_errors
        return (ERROR, errors[0], figures) if errors else (OK, "serving", figures)

    def _on_prediction(self, prediction: Prediction) -> None:
        self._predictions.append(prediction)
        self._answer_if_predicted()

    def _on_keypoints(self, keypoints: Keypoints) -> None:
        # A keyframe whose prediction never came is dropped: no fuser is there to use its answer.
        self._waiting = keypoints
        self._answer_if_predicted()

    def _answer_if_predicted(self) -> None:
        keypoints = self._waiting
        for prediction in self._predictions:
            if keypoints is not None and prediction.stamp_ns == keypoints.stamp_ns:
                self._waiting, self._queries = None, self._queries + 1
                self._matches.publish(encode(self._server.match(keypoints, prediction)))
                return
