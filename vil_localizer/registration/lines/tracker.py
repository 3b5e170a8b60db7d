"""Finds and follows the pose in a map of bare lines."""

from collections import deque

import numpy as np

from ..._types import Array
from ...geometry import Camera, make_transform, pose_error
from ...messages import Evidence, LineMatches, MapAnswer, Matches
from ..reach import search_reach
from .search import likely_corrections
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


class LineTracker:
    def __init__(self, camera: Camera) -> None:
        self._camera, self._bounds = camera, camera.view_bounds
        self._recent: deque[Matches] = deque(maxlen=_WINDOW_KEYFRAMES)

    def align(self, matches: Matches) -> MapAnswer | None:
        prediction, lines = matches.prediction, matches.nearby_lines
        if (
            len(matches.segments) < _MIN_SEGMENTS
            or not len(lines.ids)
            or not prediction.window.has_anchor
        ):
            return None
        self._recent.append(matches)
        origin = prediction.T_map_camera[:3, 3]
        window = LineWindow(
            self._frames(origin), self._camera, self._bounds, np.linalg.inv(prediction.covariance)
        )
        distance = float(np.median(np.linalg.norm(lines.ends.mean(axis=1) - origin, axis=1)))
        if prediction.is_localized and prediction.position_sigma < _MAX_FOLLOWED_SIGMA * distance:
            fit, evidence = self._follow(window), Evidence.FOLLOWS_PREDICTION
        else:
            fit, evidence = self._search(window, prediction.covariance, distance), Evidence.WEAK
            if fit is None and prediction.is_localized:
                # Too few lines to find the pose may still hold it in some directions.
                fit, evidence = self._follow(window), Evidence.FOLLOWS_PREDICTION
        if (
            fit is None
            or len(window.pairs(window.frames[-1], fit.correction, SCORE_GATE).lines) == 0
        ):
            return None
        return self._answer(matches, window, fit, evidence)

    def _frames(self, origin: Array) -> list[LineFrame]:
        """The recent keyframes that odometry still ties to the newest, which is last."""
        newest, frames = self._recent[-1].prediction, []
        for matches in self._recent:
            T_map_imu = newest.window.map_pose(newest.stamp_ns - matches.stamp_ns)
            if matches.prediction is newest:
                T_map_camera = newest.T_map_camera
            elif T_map_imu is not None:
                T_map_camera = T_map_imu @ self._camera.T_imu_camera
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

    def _follow(self, window: LineWindow) -> LineFit | None:
        fit = window.fit(np.eye(4), _FOLLOW_GATES)
        return fit if self._over_chance(window, fit) > _FOLLOW_SCORE else None

    def _search(self, window: LineWindow, covariance: Array, distance: float) -> LineFit | None:
        """The best fit, if it stands clear of chance and of every other place, and is fixed."""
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
            and self._over_chance(window, best) > _FOUND_SCORE
            and weakest * (_MAX_FOLLOWED_SIGMA * distance) ** 2 > 1
            and len(window.pairs(window.frames[-1], best.correction, SCORE_GATE).lines)
            >= _MIN_PAIRS_TO_FIND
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
