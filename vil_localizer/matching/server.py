"""The map server stage: a keyframe's features in, what the map has for them out."""

import copy
from dataclasses import replace

import numpy as np

from .._base import NS_PER_S
from ..config import Config
from ..errors import MapError
from ..geometry import Camera
from ..maps import CLOUD, DESCRIBED_LINES, LINE_DESCRIPTOR_NAME, POINTS, Map
from ..messages import Keypoints, MapAnswer, Matches, Needs, PositionFix, Prediction
from .cloud import CloudSource
from .lines import LineSource
from .points import SIGHT_RANGE, PointSource
from .proposer import Proposer
from .warm_up import load_kernels

_LOOK_AHEAD_S = np.linspace(0, 8, 5)[:, None]


def _guess_of(prediction: Prediction) -> PositionFix | None:
    """Every other second, look where the pose is thought to be; in between, anywhere."""
    if prediction.has_pose and prediction.stamp_ns // NS_PER_S % 2 == 0:
        return PositionFix(prediction.T_map_camera[:2, 3], prediction.position_sigma)
    return None


def _check_descriptors(map_: Map) -> None:
    if map_.tile_names(DESCRIBED_LINES):
        name = map_.attributes(DESCRIBED_LINES)["descriptor"]
        if name != LINE_DESCRIPTOR_NAME:
            raise MapError(
                f"{map_.path}: has '{name}' descriptors, which this release cannot "
                f"match; upgrade it"
            )


class MapServer:
    """Where the pose is known it offers what should be in view; otherwise it searches."""

    def __init__(self, map_: Map, camera: Camera, config: Config | None = None) -> None:
        _check_descriptors(map_)
        config, self._camera, self._needs = config or Config(), camera, map_.needs
        # Lines are small. Landmarks and the cloud share the rest.
        budget_mb = (
            0.9
            * config.map_memory_mb
            / max(sum(layer in map_.layers for layer in (POINTS, CLOUD)), 1)
        )
        self._points = PointSource(map_, config, budget_mb)
        self._cloud = CloudSource(map_, budget_mb)
        self._lines = LineSource(map_, self._cloud, 0.05 * config.map_memory_mb)
        self._proposer = Proposer(self._cloud, self._lines)
        attributes = map_.attributes(POINTS) if POINTS in map_.layers else {}
        self._map_sigma = np.array(attributes.get("map_sigma", [0.0, 0.0]), float)

    def for_camera(self, camera: Camera) -> "MapServer":
        """A server for another robot, which shares this one's tiles."""
        other = copy.copy(self)
        other._camera, other._proposer = camera, Proposer(self._cloud, self._lines)
        return other

    def prefetch(self, prediction: Prediction) -> None:
        """Open the next tile on the robot's way. Call it between queries."""
        window = prediction.window
        if prediction.has_pose and len(window.poses) > 1:
            travelled = (window.poses[-1] - window.poses[0])[:3, 3] @ window.T_world_map[:3, :3]
            velocity = travelled * NS_PER_S / np.ptp(window.ages_ns)
            path = prediction.T_map_camera[:3, 3] + _LOOK_AHEAD_S * velocity
            for cache in (self._points.tiles, self._lines.bare, self._lines.described):
                cache.prefetch(path, SIGHT_RANGE)

    @property
    def needs(self) -> Needs:
        """What keyframes must carry for this map."""
        return self._needs

    @property
    def tile_errors(self) -> list[str]:
        caches = self._points.tiles, self._lines.bare, self._lines.described, self._cloud.tiles
        return [error for cache in caches for error in cache.errors.values()]

    @staticmethod
    def warm_up(needs: Needs | None = None) -> None:
        """Load the compiled code now, rather than in a run: all of it, or what one map needs."""
        load_kernels(needs)

    def recognized_share(self, keypoints: Keypoints, answer: MapAnswer) -> float:
        """How much of what the map shows from the answer's pose looks as it should."""
        T_map_camera = answer.T_map_camera
        distances = np.linalg.norm(answer.points.positions - T_map_camera[:3, 3], axis=1)
        reach = distances.max(initial=SIGHT_RANGE)
        return self._points.recognized_share(keypoints, T_map_camera, self._camera, reach)

    def match(
        self,
        keypoints: Keypoints,
        prediction: Prediction | None = None,
        fix: PositionFix | None = None,
    ) -> Matches:
        prediction = prediction or Prediction(keypoints.stamp_ns)
        camera = prediction.corrected(self._camera)
        if camera is not self._camera:  # segments come normalized by the stated lens
            ends = camera.to_normalized(
                self._camera.to_pixels(keypoints.segments.ends.reshape(-1, 2))
            )
            segments = replace(keypoints.segments, ends=ends.reshape(-1, 2, 2))
            keypoints = replace(keypoints, segments=segments)
        proposal = self._proposer.propose(prediction, keypoints.segments.ends, camera, fix)
        expected = prediction
        if proposal.support:
            expected = prediction.moved_to(proposal.T_map_camera, proposal.covariance)
        expected = self._cloud.within_scanned_heights(expected)
        window = replace(prediction.window, landmarks=expected.window.landmarks)
        return Matches(
            keypoints.stamp_ns,
            points=self._points.matching(
                keypoints, prediction, camera, fix or _guess_of(prediction)
            ),
            lines=self._lines.matching(keypoints.segments, prediction, camera, fix),
            segments=keypoints.segments.ends,
            nearby_lines=self._lines.in_view(expected, camera),
            cloud=self._cloud.patch(expected),
            prediction=replace(prediction, window=window),
            map_sigma=self._map_sigma,
            proposal=proposal,
        )
