"""The `map_server` node. It serves its own namespace, or each of the namespaces in `robots`."""

import math
import time
from collections import deque

from sensor_msgs.msg import NavSatFix, PointCloud2

from ..errors import ConfigError
from ..formats import read_calibration
from ..maps import Map
from ..maps._georeference import GEOREFERENCE, Georeference
from ..matching import MapServer
from ..messages import Keypoints, PositionFix, Prediction
from . import _conversions, _topics
from ._base import ERROR, OK, Health, StageNode
from ._codec import encode

_DRAWN_POINTS = 200_000
_USUAL_FIX_SIGMA = 10.0
_FIX_LIFE_S = 5.0


class _Channel:
    """One robot's topics."""

    def __init__(
        self, node: StageNode, prefix: str, server: MapServer, georeference: Georeference | None
    ) -> None:
        self._server, self._georeference = server, georeference
        self._waiting: Keypoints | None = None
        self._predictions: deque[Prediction] = deque(maxlen=4)
        self._fix: PositionFix | None = None
        self._fix_time = 0.0
        self.queries = 0
        self._matches = node.create_publisher(
            PointCloud2, prefix + _topics.MATCHES, _topics.NEWEST_QUERIES
        )
        node.create_publisher(PointCloud2, prefix + _topics.NEEDS, _topics.LATCHED).publish(
            encode(server.needs)
        )
        if georeference is not None:
            node.create_subscription(
                NavSatFix, prefix + _topics.SATELLITE_FIX, self._on_fix, _topics.ANY_SENSOR
            )
        node.listen(
            prefix + _topics.PREDICTION, Prediction, self._on_prediction, _topics.NEWEST_QUERIES
        )
        node.listen(
            prefix + _topics.KEYPOINTS, Keypoints, self._on_keypoints, _topics.NEWEST_QUERIES
        )

    def _on_fix(self, message: NavSatFix) -> None:
        assert self._georeference is not None
        position, variance = (
            self._georeference.to_map(message.latitude, message.longitude),
            max(message.position_covariance[[0, 4]]),
        )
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
        self._waiting = keypoints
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


class MapServerNode(StageNode):
    def __init__(self) -> None:
        super().__init__("map_server")
        if not self.paths["map"]:
            raise ConfigError("map_server: set the parameter 'map' to the map's folder")
        self._map = Map(self.paths["map"])
        self._server = MapServer(self._map, self.rig.cameras[0], self.config)
        self._server.warm_up()
        self._draw_map()
        georeference = Georeference(self._map) if GEOREFERENCE in self._map.layers else None
        self._channels = []
        for robot in self.paths["robots"].split() or [""]:
            namespace, _, calibration = robot.partition("=")
            camera = (
                read_calibration(calibration).cameras[0] if calibration else self.rig.cameras[0]
            )
            prefix = f"/{namespace.strip('/')}/" if namespace else ""
            self._channels.append(
                _Channel(self, prefix, self._server.for_camera(camera), georeference)
            )

    def health(self) -> Health:
        figures = {
            "map": self._map.path,
            "queries": sum(channel.queries for channel in self._channels),
        }
        errors = self._server.tile_errors
        return (ERROR, errors[0], figures) if errors else (OK, "serving", figures)

    def _draw_map(self) -> None:
        (points, lines), frame = self._map.drawing(_DRAWN_POINTS), self.config.map_frame
        for topic, message in (
            (_topics.MAP_POINTS, _conversions.cloud(points, frame)),
            (
                _topics.MAP_LINES,
                _conversions.line_list(lines, 0, frame, 0.01, (0.3, 0.7, 1.0, 1.0)),
            ),
        ):
            self.create_publisher(type(message), topic, _topics.LATCHED).publish(message)
