"""The `map_server` node. It serves its own namespace, or each of the namespaces in `robots`."""

import os
import time
from functools import cache, partial
from typing import Any

from nav_msgs.srv import LoadMap
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import Marker

from ..errors import ConfigError, VilError
from ..formats import read_calibration
from ..geometry import Camera
from ..matching import MapServer
from . import conversions, topics
from .map_channel import Channel, ServedMap
from .plumbing import ERROR, OK, Health, Inbox, StageNode, await_rig

_DRAWN_POINTS = 200_000
_SWITCH_PATIENCE_S, _SWITCH_POLL_S = 5.0, 0.01


def _robots_in(parameter: str) -> dict[str, str]:
    """Each robot's prefix of topics, and its own calibration if it has one."""
    pairs = [robot.partition("=")[::2] for robot in parameter.split()]
    return {f"/{name.strip('/')}/" if name else "": path for name, path in pairs} or {"": ""}


class MapServerNode(StageNode):
    def __init__(self) -> None:
        super().__init__("map_server")
        if not self.paths["map"]:
            raise ConfigError("map_server: set the parameter 'map' to the map's folder")
        self._served: ServedMap | None = None
        self._channels: list[Channel] = []
        self._has_switched, self._failure = False, ""
        self._robots = _robots_in(self.paths["robots"])
        recalled: list[String] = []
        kept = [
            Inbox(
                self,
                String,
                prefix + topics.kept(topics.MAP_SWITCH),
                recalled.append,
                topics.LATCHED,
            )
            for prefix in self._robots
        ]
        self._cameras = self._robots_cameras()
        MapServer.warm_up()
        self._switches = [
            self.create_publisher(String, prefix + topics.MAP_SWITCH, topics.LATCHED)
            for prefix in self._robots
        ]
        self._points = self.create_publisher(PointCloud2, topics.MAP_POINTS, topics.LATCHED)
        self._lines = self.create_publisher(Marker, topics.MAP_LINES, topics.LATCHED)
        for inbox in kept:
            inbox.drain()
            inbox.close()
        for message in recalled:
            self._recall(message)
        if not self._has_switched:
            self._serve(self._open(self.paths["map"]))
        for inbox in kept:  # discovery may outlast the start
            self.create_subscription(String, inbox.topic, self._recall, topics.LATCHED)
        self.create_service(LoadMap, topics.LOAD_MAP, self._load_map)

    def health(self) -> Health:
        if self._served is None:
            return ERROR, f"{self._failure}; call {topics.LOAD_MAP}", {}
        figures = {"map": self._served.map.path, "queries": sum(c.queries for c in self._channels)}
        errors = self._served.server.tile_errors
        return (ERROR, errors[0], figures) if errors else (OK, "serving", figures)

    def _robots_cameras(self) -> dict[str, Camera]:
        if self.paths["robots"] and not self.paths["calib"] and not all(self._robots.values()):
            raise ConfigError(
                "map_server: set calib, or give each of the robots as NAME=CALIBRATION"
            )
        own = cache(partial(await_rig, self))
        return {
            prefix: (read_calibration(path) if path else own()).lead
            for prefix, path in self._robots.items()
        }

    def _open(self, path: str) -> ServedMap:
        return ServedMap(path, next(iter(self._cameras.values())), self.config)

    def _recall(self, message: String) -> None:
        """A map that a predecessor was switched to comes before the parameter's."""
        replaced, _, path = message.data.partition("\n")
        if replaced != self.paths["map"] or self._has_switched:
            return
        self._announce_switch(path)
        try:
            self._serve(self._open(path))
        except VilError as error:
            self._served, self._failure = None, str(error)
            for channel in self._channels:
                channel.is_paused = True

    def _announce_switch(self, path: str) -> None:
        self._has_switched = True
        for publisher in self._switches:
            publisher.publish(String(data=f"{self.paths['map']}\n{path}"))

    def _serve(self, served: ServedMap) -> None:
        self._served = served
        for channel in self._channels:
            channel.serve(served)
        self._channels = self._channels or [
            Channel(self, prefix, camera, served) for prefix, camera in self._cameras.items()
        ]
        (points, lines), frame = served.map.drawing(_DRAWN_POINTS), self.config.map_frame
        self._points.publish(conversions.cloud(points, frame))
        self._lines.publish(conversions.line_list(lines, 0, frame, 0.01, (0.3, 0.7, 1.0, 1.0)))

    def _load_map(self, request: Any, response: Any) -> Any:
        """A map that cannot be opened leaves the current one in use."""
        path = request.map_url.removeprefix("file://")
        try:
            served = self._open(path)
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
        self._wait_for_fusers()
        response.result = response.RESULT_SUCCESS
        return response

    def _wait_for_fusers(self) -> None:
        """So that no pose in the old map follows the response. A dead fuser never confirms."""
        deadline = time.monotonic() + _SWITCH_PATIENCE_S
        while any(channel.is_fuser_in_another_map() for channel in self._channels):
            if time.monotonic() > deadline:
                self.get_logger().warning("a fuser has not confirmed the new map; is it running?")
                return
            time.sleep(_SWITCH_POLL_S)
