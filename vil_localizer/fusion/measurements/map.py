"""The update from the map's answers: places the anchor, and then holds it.

An anchor that is not trusted is still a guess of where to look: the user's, or the last known one.
"""

import math
from collections import deque

import numpy as np

from ..._base import NS_PER_S, Array
from ...features import ViewBreaks
from ...geometry import level_anchor, skew
from ...messages import Evidence, MapAnswer, Status
from ..filter import WIDE_SIGMAS
from ..hint import usual_sigmas
from ..integrity import SLIP_SHARE, Finding, MapMonitor, agree
from ..step import Step
from .budget import InformationBudget
from .matches import update_from_answer
from .measurement import Context

# Errors of calibration, and bends in a map, make odometry slip against the map by more than its
# noise explains, in a direction that changes in this time.
# Point landmarks pin it; it counts when there have been none for a while.
_SLIP_TIME_S = 3.0
_YAW_SLIP = math.radians(0.15)  # over one metre
_PINNED_S = 1.5
_REMEMBERED_REST_KEYFRAMES = 20
_FOUND = {
    Finding.RECOGNIZED: "the map recognized the place",
    Finding.REPEATED: "two answers from the map agree",
}


class MapUpdate:
    """`last_used` is the latest answer, if the filter took it."""

    is_global = True

    def __init__(self, context: Context) -> None:
        self._context, self._filter, self._status = context, context.filter, context.status
        self._monitor = MapMonitor(context.status, context.filter, context.sensors.config)
        self._budget, self._breaks = InformationBudget(), ViewBreaks()
        self._map_sigma, self._last_fix_position = np.zeros(2), np.zeros(3)
        self._unpinned_s = 0.0
        # A keyframe taken at rest has no clone of its own: (its stamp, its stand-in's).
        self._stand_ins: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_REST_KEYFRAMES)
        self.last_used: MapAnswer | None = None

    @property
    def _T_imu_camera(self) -> Array:
        return self._filter.rig.cameras[0].T_imu_camera

    def update(self, step: Step) -> None:
        stamps_ns = self._filter.clones.stamps_ns
        self._breaks.observe(step.tracks.ids)
        if step.is_held and step.tracks.is_keyframe:
            self._stand_ins.append((step.tracks.stamp_ns, stamps_ns[-1]))
        for answer in step.answers:
            stamp_ns = dict(self._stand_ins).get(answer.stamp_ns, answer.stamp_ns)
            if stamp_ns in stamps_ns:
                self._apply(answer, stamps_ns.index(stamp_ns))
            else:
                self._context.counts["map answers too late"] += answer.has_pose
        self._advance(step.elapsed_ns / NS_PER_S)

    def start_from(self, answer: MapAnswer) -> None:
        """The filter's first fit has taken in this answer."""
        ids = answer.points.landmark_ids
        self._budget.spend(ids, np.ones(len(ids)))
        self._status.report(Finding.RECOGNIZED, _FOUND[Finding.RECOGNIZED])
        self._adopt(answer)

    def forget(self) -> None:
        self._filter.anchor.value = None
        self._monitor.forget()

    def guess(self, T_map_imu: Array, T_world_imu: Array, sigmas: Array) -> None:
        """Take a rough pose, with sigmas of x, y, z and yaw, as where to look."""
        newest = len(self._filter.clones) - 1
        self._filter.set_anchor(level_anchor(T_world_imu, T_map_imu), newest, sigmas)
        self._monitor.forget()

    def pose(self) -> tuple[Array, Array] | None:
        """T_map_imu and its covariance, if they are to be published."""
        if self._status.status is not Status.LOCALIZED:
            return None
        T_map_imu, J = self._filter.map_pose_jacobian()
        covariance = self._filter.state.spread(J) + self._filter.calibration.bias_spread(J)
        covariance = self._monitor.checked_covariance(
            covariance + self._shared_covariance(T_map_imu[:3, 3])
        )
        return (T_map_imu, covariance) if self._status.status is Status.LOCALIZED else None

    def _apply(self, answer: MapAnswer, clone: int) -> None:
        self.last_used, monitor, counts = None, self._monitor, self._context.counts
        if not answer.has_pose:
            if not self._breaks.is_broken:  # a blind camera says nothing of where the map ends
                monitor.note_silence()
            return
        if self._status.trusts_anchor and self._update(answer, clone):
            self._adopt(answer)
            return
        if answer.evidence is Evidence.FOLLOWS_PREDICTION:
            return
        T_world_camera = self._filter.clones.poses[clone] @ self._T_imu_camera
        if answer.evidence is Evidence.WEAK and monitor.defies_gravity(answer, T_world_camera):
            counts["map answers not upright"] += 1
            return
        if self._status.trusts_anchor:
            counts["map answers in conflict"] += 1
            monitor.note_conflict(answer, self._filter.map_pose(clone, of_camera=True)[0])
        finding = monitor.weigh(answer, self._T_imu_camera, clone)
        if finding and self._status.heeds(finding) and self._anchor_at(answer, clone):
            self._status.report(finding, _FOUND[finding])
            self._adopt(answer)

    def _anchor_at(self, answer: MapAnswer, clone: int) -> bool:
        T_world_camera, sigmas = self._filter.clones.poses[clone] @ self._T_imu_camera, WIDE_SIGMAS
        if len(answer.points) == 0:
            # Lines or a cloud may leave directions free, and there the answer is all that is known.
            sigmas = np.sqrt(answer.covariance.diagonal()[[0, 1, 2, 5]])
            sigmas = np.array([*[sigmas[:3].max()] * 3, sigmas[3]])
            sigmas = np.maximum(sigmas, usual_sigmas(self._context.sensors.config))
        self._filter.set_anchor(level_anchor(T_world_camera, answer.T_map_camera), clone, sigmas)
        self._budget = InformationBudget()
        return self._update(answer, clone)

    def _update(self, answer: MapAnswer, clone: int) -> bool:
        """Take in the answer, unless it is not what the filter expects."""
        T_map_camera, covariance = self._filter.map_pose(clone, of_camera=True)
        covariance += 4 * answer.covariance + 2 * self._shared_covariance(T_map_camera[:3, 3])
        return agree(answer.T_map_camera, T_map_camera, covariance) and update_from_answer(
            self._context, self._budget, answer, clone
        )

    def _adopt(self, answer: MapAnswer) -> None:
        self.last_used, self._map_sigma = answer, np.nan_to_num(answer.map_sigma)
        self._last_fix_position = answer.T_map_camera[:3, 3]
        self._monitor.note_agreement(answer)
        if len(answer.points):
            self._unpinned_s = 0.0
        self._context.counts["map answers used"] += 1

    def _advance(self, seconds: float) -> None:
        distance = seconds * float(np.linalg.norm(self._filter.motion.velocity))
        self._budget.advance(distance, seconds)
        self._unpinned_s += seconds
        if self._filter.anchor.value is not None and self._unpinned_s > _PINNED_S and seconds > 0:
            variance = SLIP_SHARE**2 * distance**2 * _SLIP_TIME_S / seconds
            yaw_variance = _YAW_SLIP**2 * distance
            self._filter.let_anchor_slip(
                np.array([variance, variance, 0.3 * variance, 0, 0, yaw_variance])
            )

    def _shared_covariance(self, position: Array) -> Array:
        """The map's own error, which no number of landmarks averages away."""
        root = np.diag(np.repeat(self._map_sigma, 3))
        root[:3, 3:] = self._map_sigma[1] * skew(self._last_fix_position - position)
        return root @ root.T
