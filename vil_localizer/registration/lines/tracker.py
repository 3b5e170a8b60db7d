"""Finds and follows the pose in a map of bare lines."""

from collections import deque

import numpy as np

from ..._types import Array
from ...config import Config
from ...geometry import Camera, Rig, make_transform, pose_error
from ...messages import Evidence, LineMatches, MapAnswer, Matches, Needs
from ..layer import Fit
from ..reach import search_reach
from .search import likely_corrections
from .warm_up import load_kernels
from .window import SCORE_GATE, LineFit, LineFrame, LineWindow

_WINDOW_KEYFRAMES = 5
_FOLLOW_GATES = (4.0, 3.0, 2.4, SCORE_GATE)
_SEARCH_GATES = (5.0, 4.0, 3.0)
_PEAKS = 16
_FINALISTS = 5
_MAX_FOLLOWED_SIGMA = 0.02  # of the distance to the lines; beyond it the nearest line may be wrong
_MIN_SEGMENTS = 3
# Scores, as multiples of chance.
_FOLLOW_SCORE = 1.6
_FOUND_SCORE = 2.2
_LEAD_OVER_RIVAL = 1.25
_MIN_PAIRS_TO_FIND = 10
_RIVAL_DISTANCE = 0.05  # of the distance to the lines
_CHANCE_FLOOR = 12.0  # the score of about two segments, for each keyframe


def _distance_to_lines(matches: Matches) -> float:
    offsets = matches.nearby_lines.ends.mean(axis=1) - matches.prediction.T_map_camera[:3, 3]
    return float(np.median(np.linalg.norm(offsets, axis=1)))


def _pairs_now(window: LineWindow, fit: LineFit) -> int:
    return len(window.pairs(window.frames[-1], fit.correction, SCORE_GATE).lines)


class LineLayer:
    def __init__(self, config: Config) -> None:
        self._recent: deque[Matches] = deque(maxlen=_WINDOW_KEYFRAMES)

    @staticmethod
    def warm_up(needs: Needs | None) -> None:
        if needs is None or needs.bare_lines:
            load_kernels()

    def has_candidates(self, matches: Matches) -> bool:
        return (
            len(matches.segments) >= _MIN_SEGMENTS
            and len(matches.nearby_lines) > 0
            and matches.prediction.window.has_anchor
        )

    def search(self, matches: Matches, rig: Rig, least_support: float) -> Fit | None:
        prediction, distance = matches.prediction, _distance_to_lines(matches)
        if prediction.is_localized and prediction.position_sigma < _MAX_FOLLOWED_SIGMA * distance:
            return None
        window = self._window(matches, rig.cameras[0])
        fit = self._search(window, prediction.covariance, distance)
        if fit is None or (support := self._support(window, fit)) < least_support:
            return None
        return Fit(self._answer(matches, window, fit, Evidence.WEAK), support)

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        """Too few lines to find the pose may still hold it in some directions."""
        window = self._window(matches, rig.cameras[0])
        fit = window.fit(np.eye(4), _FOLLOW_GATES)
        if self._over_chance(window, fit) <= _FOLLOW_SCORE or _pairs_now(window, fit) == 0:
            return None
        answer = self._answer(matches, window, fit, Evidence.FOLLOWS_PREDICTION)
        return Fit(answer, self._support(window, fit))

    def _window(self, matches: Matches, camera: Camera) -> LineWindow:
        if self._recent and self._recent[-1].stamp_ns == matches.stamp_ns:
            self._recent.pop()
        self._recent.append(matches)
        frames = self._frames(matches.prediction.T_map_camera[:3, 3], camera)
        prior_information = np.linalg.inv(matches.prediction.covariance)
        return LineWindow(frames, camera, camera.view_bounds, prior_information)

    def _frames(self, origin: Array, camera: Camera) -> list[LineFrame]:
        """The recent keyframes that odometry still ties to the newest, which is last."""
        newest, frames = self._recent[-1].prediction, []
        for matches in self._recent:
            T_map_imu = newest.window.map_pose(newest.stamp_ns - matches.stamp_ns)
            if matches.prediction is newest:
                T_map_camera = newest.T_map_camera
            elif T_map_imu is not None:
                T_map_camera = T_map_imu @ camera.T_imu_camera
            else:
                continue
            lines = matches.nearby_lines
            T_camera = make_transform(T_map_camera[:3, :3], T_map_camera[:3, 3] - origin)
            sigmas = np.sqrt(np.trace(lines.covariances, axis1=1, axis2=2) / 3)
            frames.append(LineFrame(T_camera, matches.segments, lines.ends - origin, sigmas))
        return frames

    @staticmethod
    def _over_chance(window: LineWindow, fit: LineFit) -> float:
        return fit.score / (
            window.chance_score(fit.correction) + _CHANCE_FLOOR * len(window.frames)
        )

    def _support(self, window: LineWindow, fit: LineFit) -> float:
        above_chance = (self._over_chance(window, fit) - 1) / (_FOUND_SCORE - 1)
        return min(above_chance, _pairs_now(window, fit) / _MIN_PAIRS_TO_FIND)

    def _search(self, window: LineWindow, covariance: Array, distance: float) -> LineFit | None:
        """The best fit, if it stands clear of every other place, and is fixed."""
        reach, yaw_reach = search_reach(covariance)
        starts = likely_corrections(window.frames, reach, yaw_reach, _PEAKS)
        rough = sorted(
            (window.fit(start, _SEARCH_GATES) for start in starts), key=lambda fit: -fit.score
        )
        if not rough:
            return None

        def is_elsewhere(fit: LineFit, other: LineFit) -> bool:
            metres, radians = np.linalg.norm(
                pose_error(fit.correction, other.correction).reshape(2, 3), axis=1
            )
            return bool(metres / distance + radians > _RIVAL_DISTANCE)

        finalists: list[LineFit] = []
        for fit in rough:
            if len(finalists) < _FINALISTS and all(is_elsewhere(fit, other) for other in finalists):
                finalists.append(window.fit(fit.correction, _FOLLOW_GATES))
        best = max(finalists, key=lambda fit: fit.score)
        rival = max((fit.score for fit in finalists if is_elsewhere(fit, best)), default=0.0)
        weakest = np.linalg.eigvalsh(best.information[:3, :3])[0]
        is_found = (
            (np.abs(best.correction[:3, 3]) < 1.2 * reach).all()
            and best.score > _LEAD_OVER_RIVAL * rival
            and weakest * (_MAX_FOLLOWED_SIGMA * distance) ** 2 > 1
        )
        return best if is_found else None

    @staticmethod
    def _answer(
        matches: Matches, window: LineWindow, fit: LineFit, evidence: Evidence
    ) -> MapAnswer:
        prediction, frame = matches.prediction, window.frames[-1]
        pairs = window.pairs(frame, fit.correction, 1.25 * SCORE_GATE)
        longest = np.sort(np.unique(pairs.lines, return_index=True)[1])
        T_map_camera = fit.correction @ frame.T_camera
        T_map_camera[:3, 3] += prediction.T_map_camera[:3, 3]
        return MapAnswer(
            matches.stamp_ns,
            evidence=evidence,
            # Lines from one scan share its registration error, and that of the camera's
            # calibration.
            map_sigma=float(np.median(frame.sigmas))
            * np.array([1, 1 / np.linalg.norm(pairs.places, axis=2).mean()]),
            T_map_camera=T_map_camera,
            covariance=np.linalg.inv(fit.information + np.linalg.inv(prediction.covariance)),
            lines=LineMatches(
                matches.segments[pairs.segments[longest]],
                matches.nearby_lines[pairs.lines[longest]],
            ),
        )
