"""The `pose_solver` node."""

import numpy as np
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker

from ..errors import MapError
from ..maps import Map
from ..messages import MapAnswer, Matches, Needs
from ..solvers import PoseSolver
from . import conversions, topics
from .plumbing import OK, Health, StageNode, await_rig, encode, never


class PoseSolverNode(StageNode):
    def __init__(self) -> None:
        super().__init__("pose_solver")
        self._rig, expected = await_rig(self), self._expected_needs()
        self._map_id = expected.map_id if expected else 0
        self._solver = PoseSolver(self._rig, self.config)
        PoseSolver.warm_up(expected)
        self._figures = {"queries": 0, "poses": 0, "last inliers": 0}
        self._answers = self.create_publisher(PointCloud2, topics.ANSWER, topics.EVERY_FRAME)
        self._markers = self.create_publisher(Marker, topics.MATCH_MARKERS, topics.NEWEST_QUERIES)
        self._needs = self.listen(topics.NEEDS, Needs, self._on_needs, topics.LATCHED, never)
        self.listen(topics.MATCHES, Matches, self._on_matches, topics.NEWEST_QUERIES)

    def health(self) -> Health:
        return OK, "solving", self._figures

    def _expected_needs(self) -> Needs | None:
        try:
            return Map(self.paths["map"]).needs
        except MapError:  # the map is on the server's machine
            return None

    def _on_needs(self, needs: Needs) -> None:
        if needs.map_id != self._map_id:  # the solver remembers lines of the map
            self._solver, self._map_id = PoseSolver(self._rig, self.config), needs.map_id
            PoseSolver.warm_up(needs)

    def _on_matches(self, matches: Matches) -> None:
        self._needs.drain()
        answer = self._solver.solve(matches)
        self._answers.publish(encode(answer))
        self._figures["queries"] += 1
        self._figures["poses"] += answer.has_pose
        self._figures["last inliers"] = len(answer.points) + len(answer.lines)
        if self._markers.get_subscription_count():
            self._markers.publish(self._rays_to_landmarks(answer))

    def _rays_to_landmarks(self, answer: MapAnswer) -> Marker:
        targets = np.concatenate(
            [answer.points.positions, answer.lines.map_lines.ends.mean(axis=1)]
        )
        rays = np.stack(
            [np.broadcast_to(answer.T_map_camera[:3, 3], targets.shape), targets], axis=1
        )
        return conversions.line_list(
            rays, answer.stamp_ns, self.config.map_frame, 0.005, (0.0, 0.9, 0.0, 0.6)
        )
