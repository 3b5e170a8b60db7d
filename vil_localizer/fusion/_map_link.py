"""Ties the filter to the map: places the anchor, applies answers, and notices when it is wrong."""

import math
from collections import Counter, OrderedDict
from dataclasses import replace

import numpy as np

from .._types import NS_PER_S, Array
from ..geometry._transforms import invert, pose_error, skew
from ..messages import MapAnswer, PointMatches
from ._filter import POSE_BLOCKS, Filter, level_anchor
from ._point_update import PointUpdate
from ._sensors import Sensors
from ._window import Window, one_match_a_track

_STRONG_INLIER_FACTOR = 2.5  # times `min_inliers`: such an answer is believed alone
_MAX_AGREEMENT_CHI2 = 40.0
_MIN_SHARE_PASSING = 0.5
_CONFLICTS_TO_BE_LOST = 2
_CANDIDATE_LIFE_NS = 4 * NS_PER_S
_DRIFT_SIGMAS_A_SECOND = np.array([0.05] * 3 + [math.radians(0.5)] * 3)
_MAX_ROTATION_SIGMA = math.radians(10)
# A landmark's error is the same each time it is seen, so using it again adds nothing until the
# filter has forgotten it. Drift does that over about this distance or, standing still, this time.
_FORGETTING_DISTANCE = 4.0
_FORGETTING_TIME_S = 60.0
_MIN_SHARE = 0.25
_MAX_REMEMBERED_LANDMARKS = 20_000


def is_strong(answer: MapAnswer, min_inliers: int) -> bool:
    return answer.has_pose and len(answer.points) >= _STRONG_INLIER_FACTOR * min_inliers


def _agree(T_first: Array, T_second: Array, covariance: Array) -> bool:
    error = pose_error(T_first, T_second)
    return bool(error @ np.linalg.solve(covariance, error) < _MAX_AGREEMENT_CHI2)


class _LandmarkLedger:
    """Rations each landmark's information, so that the filter never counts it twice."""

    def __init__(self) -> None:
        self._clock = 0.0  # in forgetting periods
        self._last_used: OrderedDict[int, float] = OrderedDict()

    def advance(self, distance: float, seconds: float) -> None:
        self._clock += distance / _FORGETTING_DISTANCE + seconds / _FORGETTING_TIME_S

    def shares(self, ids: Array) -> Array:
        last = np.array([self._last_used.get(i, -math.inf) for i in ids.tolist()])
        return np.minimum(self._clock - last, 1.0)

    def spend(self, ids: Array) -> None:
        for landmark in ids.tolist():
            self._last_used[landmark] = self._clock
            self._last_used.move_to_end(landmark)
        while len(self._last_used) > _MAX_REMEMBERED_LANDMARKS:
            self._last_used.popitem(last=False)


class MapLink:
    def __init__(
        self, sensors: Sensors, filter_: Filter, window: Window, counts: Counter[str]
    ) -> None:
        self._sensors, self._filter, self._window, self._counts = sensors, filter_, window, counts
        self._T_imu_camera = sensors.rig.cameras[0].T_imu_camera
        self._ledger = _LandmarkLedger()
        self._candidate: tuple[MapAnswer, Array] | None = None  # with its T_world_camera
        self._conflicts = 0
        self._map_sigma, self._last_fix_position = np.zeros(2), np.zeros(3)
        self.is_confirmed = False

    def advance(self, distance: float, seconds: float) -> None:
        self._ledger.advance(distance, seconds)

    def adopt(self, answer: MapAnswer, used: PointMatches) -> None:
        """Note that the filter has taken in these matches of an answer."""
        self._ledger.spend(used.landmark_ids)
        self._map_sigma, self._last_fix_position = (
            np.nan_to_num(answer.map_sigma),
            answer.T_map_camera[:3, 3],
        )
        self._candidate, self._conflicts, self.is_confirmed = None, 0, True
        self._counts["map answers used"] += 1

    def apply(self, answer: MapAnswer, clone: int) -> None:
        self.is_confirmed = False
        if not answer.has_pose:
            return
        filter_ = self._filter
        if filter_.T_world_map is not None:
            if self._is_expected(answer, clone) and self._update(answer, clone):
                return
            self._conflicts += 1
            self._counts["map answers in conflict"] += 1
            if self._conflicts >= _CONFLICTS_TO_BE_LOST:
                filter_.drop_anchor()
        T_world_camera = filter_.clones[clone] @ self._T_imu_camera
        # After a conflict, one answer is not enough, however strong.
        believed = self._repeats_candidate(answer, T_world_camera) or (
            self._conflicts == 0 and is_strong(answer, self._sensors.config.min_inliers)
        )
        self._candidate = answer, T_world_camera
        if filter_.T_world_map is None and believed:
            filter_.set_anchor(level_anchor(T_world_camera, answer.T_map_camera), clone)
            self._ledger = _LandmarkLedger()
            if not (self._is_expected(answer, clone) and self._update(answer, clone)):
                filter_.drop_anchor()

    def pose(self) -> tuple[Array, Array] | None:
        """T_map_imu and its covariance. A pose that has grown too uncertain is given up."""
        if self._filter.T_world_map is None:
            return None
        T_map_imu, covariance = self._filter.map_pose()
        covariance = covariance + self._shared_covariance(T_map_imu[:3, 3])
        worst = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]])[:, -1])
        if not (worst < [self._sensors.config.max_position_sigma, _MAX_ROTATION_SIGMA]).all():
            self._filter.drop_anchor()
            self.is_confirmed = False
            return None
        return T_map_imu, covariance

    def _shared_covariance(self, position: Array) -> Array:
        """The map's own error, which no number of landmarks averages away."""
        root = np.diag(np.repeat(self._map_sigma, 3))
        root[:3, 3:] = self._map_sigma[1] * skew(self._last_fix_position - position)
        return root @ root.T

    def _is_expected(self, answer: MapAnswer, clone: int) -> bool:
        T_map_camera, covariance = self._filter.map_pose(clone, self._T_imu_camera)
        shared = self._shared_covariance(T_map_camera[:3, 3])
        return _agree(
            answer.T_map_camera, T_map_camera, covariance + 4 * answer.covariance + 2 * shared
        )

    def _repeats_candidate(self, answer: MapAnswer, T_world_camera: Array) -> bool:
        """Whether odometry carries the last unconfirmed answer onto this one."""
        if self._candidate is None:
            return False
        earlier, T_world_earlier = self._candidate
        elapsed_ns = abs(answer.stamp_ns - earlier.stamp_ns)
        carried = earlier.T_map_camera @ invert(T_world_earlier) @ T_world_camera
        drift = np.diag((_DRIFT_SIGMAS_A_SECOND * elapsed_ns / NS_PER_S) ** 2)
        covariance = answer.covariance + earlier.covariance + drift
        return 0 < elapsed_ns < _CANDIDATE_LIFE_NS and _agree(
            answer.T_map_camera, carried, covariance
        )

    def _update(self, answer: MapAnswer, clone: int) -> bool:
        """The tight update. False if most matches fail the gate."""
        filter_, matches = self._filter, one_match_a_track(answer.points)
        assert filter_.T_world_map is not None
        shares = self._ledger.shares(matches.landmark_ids)
        matches, shares = matches.select(shares >= _MIN_SHARE), shares[shares >= _MIN_SHARE]
        poses = filter_.T_world_map, filter_.clones[clone]
        sightings, present = self._window.matched_sightings(
            replace(answer, points=matches), clone, *poses, shares
        )
        update = PointUpdate.linearize(sightings, self._sensors.rig, filter_.clones)
        passed = np.isfinite(update.gated_misfits(filter_.P[POSE_BLOCKS, POSE_BLOCKS]))
        if len(passed) >= self._sensors.config.min_inliers and passed.mean() < _MIN_SHARE_PASSING:
            return False
        filter_.update_poses(*update.information(passed))
        used = matches.select(present[passed])
        self._window.remove_tracks(used.track_ids)
        self.adopt(answer, used)
        return True
