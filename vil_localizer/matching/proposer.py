"""Searches the cloud and the bare lines for one robot, while its pose is unconfirmed."""

import numpy as np

from .._base import Array
from ..geometry import Camera, invert
from ..messages import PositionFix, Prediction, Proposal
from ..registration import Freshness, Gaussian, Hint, HypothesisSearch, PlaceSearch
from ..registration.cloud import MIN_LANDMARKS, Body, CloudView
from ..registration.lines import MIN_SEGMENTS, LineView, Picture
from .cloud import CloudSource
from .lines import LineSource

_FIX_SIGMAS, _FIX_MARGIN_CELLS = 3.0, 50
# A robot that is outside the map would otherwise keep a core busy for good.
_EAGER_SEARCHES, _PATIENT_STRIDE = 20, 3


def _area(fix: PositionFix | None, cell: float) -> Array | None:
    if fix is None:
        return None
    reach = _FIX_SIGMAS * fix.sigma + _FIX_MARGIN_CELLS * cell
    return fix.position + np.array([[-reach], [reach]])


class Proposer:
    def __init__(self, cloud: CloudSource, lines: LineSource) -> None:
        self._cloud, self._lines, self._odometry = cloud, lines, Freshness()
        self._restart()

    def _restart(self) -> None:
        self._cloud_search, self._cloud_freshness = PlaceSearch(), Freshness()
        self._line_search, self._turns = HypothesisSearch(), 0

    def propose(
        self, prediction: Prediction, segments: Array, camera: Camera, fix: PositionFix | None
    ) -> Proposal:
        """Only a place that has won."""
        if len(prediction.window.views) == 0:
            return Proposal()
        motion = self._odometry.motion_since(prediction)
        self._odometry.take(prediction)
        if motion is None or prediction.is_confirmed:
            self._restart()
        else:
            for search in (self._cloud_search, self._line_search):
                search.move(invert(camera.T_imu_camera) @ motion @ camera.T_imu_camera)
        self._turns += 1
        is_resting = self._turns > _EAGER_SEARCHES and self._turns % _PATIENT_STRIDE > 0
        if prediction.is_confirmed or is_resting:
            return Proposal()
        proposal = self._in_cloud(prediction, fix)
        if proposal.support < 1:
            picture = Picture(segments, camera.view_bounds, camera.focal_px)
            proposal = self._among_lines(prediction, picture, fix)
        if proposal.support < 1:
            return Proposal()
        self._turns = min(self._turns, _EAGER_SEARCHES - 1)  # the next keyframe must confirm it
        return proposal

    def _in_cloud(self, prediction: Prediction, fix: PositionFix | None) -> Proposal:
        if not self._cloud.tiles.names or len(prediction.window.landmarks.counts) < MIN_LANDMARKS:
            return Proposal()
        view = CloudView(Body.of_window(prediction.window), self._cloud)
        hint = Hint(prediction.T_map_camera, prediction.covariance) if prediction.has_pose else None
        freshness = self._cloud_freshness.take(prediction)
        return self._cloud_search.find(view, hint, _area(fix, view.cell), freshness)

    def _among_lines(
        self, prediction: Prediction, picture: Picture, fix: PositionFix | None
    ) -> Proposal:
        if not self._lines.bare.names or len(picture.segments) < MIN_SEGMENTS:
            return Proposal()
        view = LineView(picture, prediction.window.T_world_camera[:3, :3], self._lines)
        expected = Gaussian(prediction.T_map_camera, prediction.covariance)
        hint = expected if prediction.has_pose else None
        return self._line_search.find(view, hint, _area(fix, view.cell))
