"""The `map_server` node. It serves its own namespace, or each of the namespaces in `robots`."""

import math
import os
import time
from collections import deque
from typing import Any

from nav_msgs.srv import LoadMap
from rclpy.duration import Duration
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import Marker

from ..config import Config
from ..errors import ConfigError, VilError
from ..formats import read_calibration
from ..geometry import Camera
from ..maps import Map
from ..maps._georeference import GEOREFERENCE, Georeference
from ..matching import MapServer
from ..messages import Keypoints, PositionFix, Prediction
from . import _conversions, _topics
from ._base import ERROR, OK, Health, StageNode
from ._codec import encode
from ._inbox import Inbox
from ._rig_source import await_rig

_DRAWN_POINTS = 200_000
_USUAL_FIX_SIGMA = 10.0
_FIX_LIFE_S = 5.0
_ACKNOWLEDGE_S = 1
_FRAME_IN_FLIGHT_S = 0.1  # a fuser may be in the middle of a frame when it is told of a new map


class _ServedMap:
    def __init__(self, path: str, camera: Camera, config: Config) -> None:
        self.map = Map(path)
        self.server = MapServer(self.map, camera, config)
        self.georeference = Georeference(self.map) if GEOREFERENCE in self.map.layers else None


class _Channel:
    """One robot's topics."""

    def __init__(self, node: StageNode, prefix: str, camera: Camera, served: _ServedMap) -> None:
        self._camera = camera
        self._waiting: Keypoints | None = None
        self._predictions: deque[Prediction] = deque(maxlen=4)
        self._fix: PositionFix | None = None
        self._fix_time = 0.0
        self.queries = 0
        self._matches = node.create_publisher(
            PointCloud2, prefix + _topics.MATCHES, _topics.NEWEST_QUERIES
        )
        self._needs = node.create_publisher(PointCloud2, prefix + _topics.NEEDS, _topics.LATCHED)
        self.serve(served)
        node.create_subscription(
            NavSatFix, prefix + _topics.SATELLITE_FIX, self._on_fix, _topics.ANY_SENSOR
        )
        node.listen(
            prefix + _topics.PREDICTION, Prediction, self._on_prediction, _topics.NEWEST_QUERIES
        )
        node.listen(
            prefix + _topics.KEYPOINTS, Keypoints, self._on_keypoints, _topics.NEWEST_QUERIES
        )

    def serve(self, served: _ServedMap) -> None:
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


class MapServerNode(StageNode):
    def __init__(self) -> None:
        super().__init__("map_server")
        if not self.paths["map"]:
            raise ConfigError("map_server: set the parameter 'map' to the map's folder")
        self._served: _ServedMap | None = None
        self._channels: list[_Channel] = []
        self._has_switched, self._failure = False, ""
        recalled: list[String] = []
        kept = Inbox(
            self, String, _topics.kept(_topics.MAP_SWITCH), recalled.append, _topics.LATCHED
        )
        self._camera = await_rig(self).cameras[0]
        MapServer.warm_up()
        self._switches = self.create_publisher(String, _topics.MAP_SWITCH, _topics.LATCHED)
        self._points = self.create_publisher(PointCloud2, _topics.MAP_POINTS, _topics.LATCHED)
        self._lines = self.create_publisher(Marker, _topics.MAP_LINES, _topics.LATCHED)
        kept.drain()
        kept.close()
        for message in recalled:
            self._recall(message)
        if not self._has_switched:
            self._serve(_ServedMap(self.paths["map"], self._camera, self.config))
        # Discovery may outlast the start.
        self.create_subscription(String, kept.topic, self._recall, _topics.LATCHED)
        self.create_service(LoadMap, _topics.LOAD_MAP, self._load_map)

    def health(self) -> Health:
        if self._served is None:
            return ERROR, f"{self._failure}; call {_topics.LOAD_MAP}", {}
        figures = {"map": self._served.map.path, "queries": sum(c.queries for c in self._channels)}
        errors = self._served.server.tile_errors
        return (ERROR, errors[0], figures) if errors else (OK, "serving", figures)

    def _channel(self, robot: str, served: _ServedMap) -> _Channel:
        namespace, _, calibration = robot.partition("=")
        camera = read_calibration(calibration).cameras[0] if calibration else self._camera
        return _Channel(self, f"/{namespace.strip('/')}/" if namespace else "", camera, served)

    def _recall(self, message: String) -> None:
        """A map that a predecessor was switched to comes before the parameter's."""
        replaced, _, path = message.data.partition("\n")
        if replaced != self.paths["map"] or self._has_switched:
            return
        self._announce_switch(path)
        try:
            self._serve(_ServedMap(path, self._camera, self.config))
        except VilError as error:
            self._served, self._failure = None, str(error)
            for channel in self._channels:
                channel.is_paused = True

    def _announce_switch(self, path: str) -> None:
        self._has_switched = True
        self._switches.publish(String(data=f"{self.paths['map']}\n{path}"))

    def _serve(self, served: _ServedMap) -> None:
        self._served = served
        for channel in self._channels:
            channel.serve(served)
        robots = self.paths["robots"].split() or [""]
        self._channels = self._channels or [self._channel(robot, served) for robot in robots]
        (points, lines), frame = served.map.drawing(_DRAWN_POINTS), self.config.map_frame
        self._points.publish(_conversions.cloud(points, frame))
        self._lines.publish(_conversions.line_list(lines, 0, frame, 0.01, (0.3, 0.7, 1.0, 1.0)))

    def _load_map(self, request: Any, response: Any) -> Any:
        """A map that cannot be opened leaves the current one in use."""
        path = request.map_url.removeprefix("file://")
        try:
            served = _ServedMap(path, self._camera, self.config)
            served.map.verify()
        except VilError as error:
            self.report_problem(error)
            is_there = os.path.exists(path)
            response.result = (
                response.RESULT_INVALID_MAP_DATA if is_there else response.RESULT_MAP_DOES_NOT_EXIST
            )
            return response
        self._announce_switch(path)
        self._serve(served)
        for channel in self._channels:
            channel.wait_until_heard()
        time.sleep(_FRAME_IN_FLIGHT_S)
        response.result = response.RESULT_SUCCESS
        return response
