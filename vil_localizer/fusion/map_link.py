"""Ties the filter to the map: places the anchor, applies answers, and notices when it is wrong.

An anchor that is not trusted is still a guess of where to look: the user's, or the last known one.
"""

import math
from collections import Counter

import numpy as np

from .._types import NS_PER_S, Array
from ..geometry import covering, invert, level_anchor, pose_error, skew
from ..messages import Evidence, MapAnswer
from .filter import Filter, Sensors
from .integrity import Doubt
from .measurements import InformationBudget, Window, update_from_answer

_MAX_AGREEMENT_CHI2 = 40.0
_CONFLICTS_TO_BE_LOST = 2
_CANDIDATE_LIFE_NS = 4 * NS_PER_S
_DRIFT_SIGMAS_A_SECOND = np.array([0.05] * 3 + [math.radians(0.5)] * 3)
_MAX_ROTATION_SIGMA = math.radians(10)
# Errors of calibration, and bends in a map, make odometry slip against the map by more than its
# noise explains: by about this share of the way, in a direction that changes in this time.
# Point landmarks pin it; it counts when there have been none for a while.
_SLIP_SHARE, _SLIP_TIME_S = 0.02, 3.0
_YAW_SLIP = math.radians(0.15)  # over one metre
_PINNED_S = 1.5
_DISPUTE_KEPT = 0.2  # of its variance, after each answer that agrees
_WEAK_TILT = math.radians(2)
_POINTS_A_LINE = 4  # with more, an answer's lines add little


def _agree(T_first: Array, T_second: Array, covariance: Array) -> bool:
    error = pose_error(T_first, T_second)
    return bool(error @ np.linalg.solve(covariance, error) < _MAX_AGREEMENT_CHI2)


class MapLink:
    def __init__(
        self, sensors: Sensors, filter_: Filter, window: Window, counts: Counter[str]
    ) -> None:
        self._sensors, self._filter, self._window, self._counts = sensors, filter_, window, counts
        self._T_imu_camera = sensors.rig.cameras[0].T_imu_camera
        self.budget = InformationBudget()
        self._candidate: tuple[MapAnswer, Array] | None = None  # with its T_world_camera
        self._conflicts = 0
        self._map_sigma, self._last_fix_position = np.zeros(2), np.zeros(3)
        self._unpinned_s = 0.0
        self.is_trusted = self.is_confirmed = self.had_enough_points = False
        self.doubt = Doubt()
        self._dispute = np.zeros((6, 6))  # covers a strong answer that the filter refused

    @property
    def is_localized(self) -> bool:
        return self.is_trusted and not self.doubt.withholds_pose

    @property
    def is_suspect(self) -> bool:
        return self.doubt.is_open or self._conflicts > 0

    def forget(self) -> None:
        self._filter.T_world_map = None
        self._distrust()

    def _distrust(self) -> None:
        self._candidate, self._conflicts, self._dispute = None, 0, np.zeros((6, 6))
        self.is_trusted = self.is_confirmed = self.doubt.is_open = False

    def note_break(self, stamp_ns: int) -> None:
        """The images no longer vouch for the pose."""
        self.doubt.note_break(stamp_ns, self.is_trusted)
        self.is_confirmed = False

    def guess(self, T_map_imu: Array, T_world_imu: Array, sigmas: Array) -> None:
        """Give up the pose for a rough one, with sigmas of x, y, z and yaw."""
        self._filter.set_anchor(
            level_anchor(T_world_imu, T_map_imu), len(self._filter.clones) - 1, sigmas
        )
        self._distrust()

    def advance(self, distance: float, seconds: float) -> None:
        self.budget.advance(distance, seconds)
        self._unpinned_s += seconds
        if self._filter.T_world_map is not None and self._unpinned_s > _PINNED_S and seconds > 0:
            variance = _SLIP_SHARE**2 * distance**2 * _SLIP_TIME_S / seconds
            yaw_variance = _YAW_SLIP**2 * distance
            self._filter.let_anchor_slip(
                np.array([variance, variance, 0.3 * variance, 0, 0, yaw_variance])
            )

    def adopt(self, answer: MapAnswer) -> None:
        """Note that the filter has taken in this answer."""
        self._map_sigma = np.nan_to_num(answer.map_sigma)
        self._last_fix_position = answer.T_map_camera[:3, 3]
        self._candidate, self._conflicts = None, 0
        self._dispute = self._dispute * _DISPUTE_KEPT * self._is_sharp_enough(self._dispute)
        self.doubt.note_agreement(answer)
        self.is_trusted, self.is_confirmed = True, not self.doubt.is_open
        enough = max(2 * self._sensors.config.min_inliers, _POINTS_A_LINE * len(answer.lines))
        self.had_enough_points = len(answer.points) >= enough
        if len(answer.points):
            self._unpinned_s = 0.0
        self._counts["map answers used"] += 1

    def apply(self, answer: MapAnswer, clone: int) -> None:
        self.is_confirmed = False
        if not answer.has_pose:
            self.doubt.note_empty_answer()
            return
        if self.is_trusted and self._update(answer, clone):
            return
        is_stale_guess = len(answer.constraint.gradient) and self._filter.T_world_map is None
        if answer.evidence is Evidence.FOLLOWS_PREDICTION or is_stale_guess:
            return
        T_world_camera = self._filter.clones[clone] @ self._T_imu_camera
        if answer.evidence is Evidence.WEAK and self._defies_gravity(answer, T_world_camera):
            self._counts["map answers not upright"] += 1
            return
        if self.is_trusted:
            self._note_conflict(answer, clone)
        # After a conflict, one answer is not enough, however strong.
        is_believed = self._repeats_candidate(answer, T_world_camera) or (
            self._conflicts == 0 and answer.evidence is Evidence.STRONG
        )
        if not is_believed and self._candidate is not None:
            self.doubt.note_clash(self._candidate[0], answer)
        self._candidate = answer, T_world_camera
        if is_believed and not self.is_trusted:
            self._anchor_at(answer, clone)

    def _note_conflict(self, answer: MapAnswer, clone: int) -> None:
        self.doubt.note_conflict(answer)
        self._conflicts += 1
        self._counts["map answers in conflict"] += 1
        self.is_trusted = self._conflicts < _CONFLICTS_TO_BE_LOST
        if answer.evidence is Evidence.STRONG:  # the filter may be the wrong one, and going on so
            expected = self._filter.map_pose(clone, self._T_imu_camera)[0]
            self._dispute = covering(pose_error(answer.T_map_camera, expected))

    def _anchor_at(self, answer: MapAnswer, clone: int) -> None:
        T_world_camera = self._filter.clones[clone] @ self._T_imu_camera
        T_world_map = level_anchor(T_world_camera, answer.T_map_camera)
        if len(answer.constraint.gradient):
            # A cloud may leave directions free, and in those the guess is all there is.
            sigmas = np.sqrt(self._filter.map_pose(clone)[1].diagonal()[[0, 1, 2, 5]])
            sigmas[:2] = sigmas[:2].max()
            self._filter.set_anchor(T_world_map, clone, sigmas)
        else:
            self._filter.set_anchor(T_world_map, clone)
        self.budget = InformationBudget()
        self._update(answer, clone)

    def pose(self, added_covariance: Array) -> tuple[Array, Array] | None:
        """T_map_imu and its covariance. A pose that has grown too uncertain is given up."""
        if not self.is_localized:
            return None
        T_map_imu, covariance = self._filter.map_pose()
        covariance = covariance + self._shared_covariance(T_map_imu[:3, 3])
        if not self._is_sharp_enough(covariance):
            self.is_trusted = self.is_confirmed = False
            return None
        if (disputed := self._dispute + added_covariance).any():
            covariance = covariance + disputed
            if not self._is_sharp_enough(covariance):
                return None
        return T_map_imu, covariance

    def _is_sharp_enough(self, covariance: Array) -> bool:
        worst = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]])[:, -1])
        return bool((worst < [self._sensors.config.max_position_sigma, _MAX_ROTATION_SIGMA]).all())

    def _shared_covariance(self, position: Array) -> Array:
        """The map's own error, which no number of landmarks averages away."""
        root = np.diag(np.repeat(self._map_sigma, 3))
        root[:3, 3:] = self._map_sigma[1] * skew(self._last_fix_position - position)
        return root @ root.T

    def _update(self, answer: MapAnswer, clone: int) -> bool:
        """Take in the answer, unless it is not what the filter expects."""
        T_map_camera, covariance = self._filter.map_pose(clone, self._T_imu_camera)
        covariance = (
            covariance + 4 * answer.covariance + 2 * self._shared_covariance(T_map_camera[:3, 3])
        )
        is_taken = _agree(answer.T_map_camera, T_map_camera, covariance) and update_from_answer(
            self._sensors, self._filter, self._window, self.budget, answer, clone
        )
        if is_taken:
            self.adopt(answer)
        return is_taken

    def _defies_gravity(self, answer: MapAnswer, T_world_camera: Array) -> bool:
        """A few distant landmarks can fit a tilted and shifted pose, several times running."""
        tilt = math.acos(min(float(answer.T_map_camera[2, :3] @ T_world_camera[2, :3]), 1.0))
        map_sigma = math.radians(self._sensors.config.map_tilt_sigma_deg)
        return tilt > _WEAK_TILT + 3 * math.sqrt(self._filter.P[:2, :2].trace() + map_sigma**2)

    def _repeats_candidate(self, answer: MapAnswer, T_world_camera: Array) -> bool:
        """Whether odometry carries the last unconfirmed answer onto this one."""
        if self._candidate is None:
            return False
        earlier, T_world_earlier = self._candidate
        if earlier.stamp_ns in self._filter.clone_stamps:  # the filter knows that pose better now
            T_world_imu = self._filter.clones[self._filter.clone_stamps.index(earlier.stamp_ns)]
            T_world_earlier = T_world_imu @ self._T_imu_camera
        elapsed_ns = abs(answer.stamp_ns - earlier.stamp_ns)
        carried = earlier.T_map_camera @ invert(T_world_earlier) @ T_world_camera
        drift = np.diag((_DRIFT_SIGMAS_A_SECOND * elapsed_ns / NS_PER_S) ** 2)
        drift[:3, :3] += (
            _SLIP_SHARE * math.dist(T_world_camera[:3, 3], T_world_earlier[:3, 3])
        ) ** 2 * np.eye(3)
        drift[3:, 3:] += self._filter.P[:2, :2].trace() * np.eye(3)
        covariance = answer.covariance + earlier.covariance + drift
        return 0 < elapsed_ns < _CANDIDATE_LIFE_NS and _agree(
            answer.T_map_camera, carried, covariance
        )
