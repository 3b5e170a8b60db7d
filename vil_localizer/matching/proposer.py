"""Searches the cloud and the bare lines for one robot, while its pose is unconfirmed."""

from collections.abc import Iterator

import numpy as np

from .._base import Array
from ..geometry import Camera, invert
from ..messages import PositionFix, Prediction, Proposal
from ..registration import Freshness, Gaussian, Hint, LineSearch, PlaceSearch, View
from ..registration.cloud import MIN_LANDMARKS, Body, CloudView
from ..registration.lines import MIN_SEGMENTS, LineView, Picture
from .cloud import CloudSource
from .lines import LineSource

_FIX_SIGMAS, _FIX_MARGIN_CELLS = 3.0, 50
# A robot that is outside the map would otherwise keep a core busy for good.
_EAGER_SEARCHES, _PATIENT_STRIDE = 20, 3


class Proposer:
    def __init__(self, cloud: CloudSource, lines: LineSource) -> None:
        self._cloud, self._lines, self._odometry = cloud, lines, Freshness()
        self._searches: dict[type, tuple[PlaceSearch, Freshness]] = {}
        self._turns = 0
        self._among_lines = LineSearch()

    def propose(
        self, prediction: Prediction, segments: Array, camera: Camera, fix: PositionFix | None
    ) -> Proposal:
        """Only a place that has won."""
        if len(prediction.window.views) == 0:
            return Proposal()
        motion = self._odometry.motion_since(prediction)
        self._odometry.take(prediction)
        if motion is None or prediction.is_confirmed:
            self._searches, self._turns, self._among_lines = {}, 0, LineSearch()
        else:
            motion = invert(camera.T_imu_camera) @ motion @ camera.T_imu_camera
            self._among_lines.move(motion)
            for search, _ in self._searches.values():
                search.move(motion)
        self._turns += 1
        is_resting = self._turns > _EAGER_SEARCHES and self._turns % _PATIENT_STRIDE > 0
        if prediction.is_confirmed or is_resting:
            return Proposal()

        hint = Hint(prediction.T_map_camera, prediction.covariance) if prediction.has_pose else None
        for view in self._views(prediction, segments, camera):
            area = None
            if fix:
                reach = _FIX_SIGMAS * fix.sigma + _FIX_MARGIN_CELLS * view.cell
                area = fix.position + np.array([[-reach], [reach]])
            if isinstance(view, LineView):
                prior = Gaussian(hint.T_map_camera, hint.covariance) if hint else None
                proposal = self._among_lines.find(view, prior, area)
            else:
                search, fresh = self._searches.setdefault(type(view), (PlaceSearch(), Freshness()))
                proposal = search.find(view, hint, area, fresh.take(prediction))
            if proposal.support >= 1:
                self._turns = min(self._turns, _EAGER_SEARCHES - 1)  # the next must confirm it
                return proposal
        return Proposal()

    def _views(
        self, prediction: Prediction, segments: Array, camera: Camera
    ) -> Iterator[View | LineView]:
        window = prediction.window
        if self._cloud.tiles.names and len(window.landmarks.counts) >= MIN_LANDMARKS:
            yield CloudView(Body.of_window(window), self._cloud)
        if self._lines.bare.names and len(segments) >= MIN_SEGMENTS:
            picture = Picture(segments, camera.view_bounds, camera.focal_px)
            yield LineView(picture, window.T_world_camera[:3, :3], self._lines)
