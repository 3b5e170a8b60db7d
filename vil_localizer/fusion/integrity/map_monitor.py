"""Turns the map's answers into evidence.

Unlike the other monitors it speaks between two updates, since what it finds of one answer decides
whether that answer may place the anchor.
"""

import math

import numpy as np

from ..._base import NS_PER_S, Array
from ...config import Config
from ...geometry import chi2_limit, covering, invert, pose_error
from ...messages import Evidence, MapAnswer
from ..filter import Filter
from .status import Finding, StatusMachine

# Far out, since the errors of real answers have heavier tails than a Gaussian.
_AGREEMENT_CHI2 = chi2_limit(6, 1e-6)
_CANDIDATE_LIFE_NS = 4 * NS_PER_S
_DRIFT_SIGMAS_A_SECOND = np.array([0.05] * 3 + [math.radians(0.5)] * 3)
SLIP_SHARE = 0.02  # of the way, by which odometry slips against a map
_MAX_ROTATION_SIGMA = math.radians(10)
_INFLATION_KEPT = 0.2  # after each answer that confirms the pose
_WEAK_TILT = math.radians(2)
_EMPTY_ANSWERS_WHEN_OUTSIDE = 6
_CLASHES_OF_A_BROKEN_FILTER = 2


def agree(T_first: Array, T_second: Array, covariance: Array) -> bool:
    error = pose_error(T_first, T_second)
    return bool(error @ np.linalg.solve(covariance, error) < _AGREEMENT_CHI2)


class MapMonitor:
    def __init__(self, status: StatusMachine, filter_: Filter, config: Config) -> None:
        self._status, self._filter, self._config = status, filter_, config
        self._candidate: tuple[MapAnswer, Array] | None = None  # with its T_world_camera
        self._inflation = np.zeros((6, 6))  # covers a strong answer that the filter refused
        self._empty_answers = self._clashes = 0

    def forget(self) -> None:
        self._candidate, self._inflation = None, np.zeros((6, 6))

    def note_silence(self) -> None:
        self._empty_answers += 1
        if self._empty_answers >= _EMPTY_ANSWERS_WHEN_OUTSIDE:
            self._status.report(Finding.MAP_SILENT, "the map does not recognize this place")

    def note_agreement(self, answer: MapAnswer) -> None:
        self._empty_answers = 0
        if answer.evidence is Evidence.FOLLOWS_PREDICTION or self._is_stale(answer):
            self._status.report(Finding.FOLLOWED, "the map fits the predicted pose")
            return
        self._candidate, self._clashes = None, 0
        self._inflation = self._inflation * _INFLATION_KEPT * self._is_sharp(self._inflation)
        self._status.report(Finding.CONFIRMED, "the map confirms the pose")

    def note_conflict(self, answer: MapAnswer, T_map_camera: Array) -> None:
        error, finding = pose_error(answer.T_map_camera, T_map_camera), Finding.WEAK_CONFLICT
        if answer.evidence is Evidence.STRONG:  # the filter may be the wrong one, and going on so
            self._inflation = covering(error)
            finding = finding if self._is_stale(answer) else Finding.STRONG_CONFLICT
        metres, radians = np.linalg.norm(error.reshape(2, 3), axis=1)
        reason = f"the map shows another place, {metres:.2f} m and {math.degrees(radians):.0f}° off"
        self._status.report(finding, reason)

    def weigh(self, answer: MapAnswer, T_imu_camera: Array, clone: int) -> Finding | None:
        """What an answer that the filter did not take would be worth as a new anchor."""
        T_world_camera = self._filter.clones.poses[clone] @ T_imu_camera
        earlier, self._candidate = self._candidate, (answer, T_world_camera)
        if earlier and self._repeats(answer, T_world_camera, *earlier, T_imu_camera):
            return Finding.REPEATED
        is_strong = answer.evidence is Evidence.STRONG
        if is_strong and self._status.heeds(Finding.RECOGNIZED):
            return Finding.RECOGNIZED
        self._clashes += bool(is_strong and earlier and earlier[0].evidence is Evidence.STRONG)
        if self._clashes >= _CLASHES_OF_A_BROKEN_FILTER:
            reason = "the odometry does not lead from one map answer to the next; check the IMU"
            self._status.report(Finding.FILTER_FAILED, reason)
        return None

    def defies_gravity(self, answer: MapAnswer, T_world_camera: Array) -> bool:
        """A few distant landmarks can fit a tilted and shifted pose, several times running."""
        tilt = math.acos(min(float(answer.T_map_camera[2, :3] @ T_world_camera[2, :3]), 1.0))
        map_sigma = math.radians(self._config.map_tilt_sigma_deg)
        return tilt > _WEAK_TILT + 3 * math.sqrt(self._filter.tilt_variance + map_sigma**2)

    def checked_covariance(self, covariance: Array) -> Array:
        """The one to publish. A pose that has grown too uncertain is reported."""
        covariance = covariance + self._inflation
        if not self._is_sharp(covariance):
            self._status.report(Finding.TOO_UNCERTAIN, "the pose has become too uncertain")
        return covariance

    def _is_stale(self, answer: MapAnswer) -> bool:
        return answer.stamp_ns < self._status.alarm_ns

    def _is_sharp(self, covariance: Array) -> bool:
        worst = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]])[:, -1])
        return bool((worst < [self._config.max_position_sigma, _MAX_ROTATION_SIGMA]).all())

    def _repeats(
        self,
        answer: MapAnswer,
        T_world_camera: Array,
        earlier: MapAnswer,
        T_world_earlier: Array,
        T_imu_camera: Array,
    ) -> bool:
        """Whether odometry carries the earlier answer onto this one."""
        clones = self._filter.clones
        if earlier.stamp_ns in clones.stamps_ns:  # the filter knows that pose better now
            T_world_earlier = clones.poses[clones.stamps_ns.index(earlier.stamp_ns)] @ T_imu_camera
        elapsed_ns = abs(answer.stamp_ns - earlier.stamp_ns)
        carried = earlier.T_map_camera @ invert(T_world_earlier) @ T_world_camera
        slip = SLIP_SHARE * math.dist(T_world_camera[:3, 3], T_world_earlier[:3, 3])
        drift = (_DRIFT_SIGMAS_A_SECOND * elapsed_ns / NS_PER_S) ** 2
        drift += np.repeat([slip**2, self._filter.tilt_variance], 3)
        covariance = answer.covariance + earlier.covariance + np.diag(drift)
        is_recent = 0 < elapsed_ns < _CANDIDATE_LIFE_NS
        return is_recent and agree(answer.T_map_camera, carried, covariance)
