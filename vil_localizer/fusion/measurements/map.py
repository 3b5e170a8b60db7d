"""The update from the map's answers: places the anchor, and then holds it.

An anchor that is not trusted is still a guess of where to look: the user's, or the last known one.
"""

from collections import deque

import numpy as np

from ..._base import Array
from ...features import ViewBreaks
from ...geometry import covering, level_anchor, pose_error
from ...messages import Evidence, MapAnswer
from ..filter import WIDE_SIGMAS
from ..hint import usual_sigmas
from ..integrity import Finding, is_sharp
from ..step import Outcome, Step
from .matches import update_from_answer
from .measurement import Context
from .rival import Rival, agree

_REMEMBERED_REST_KEYFRAMES = 20
_INFLATION_KEPT = 0.2  # after each answer that confirms the pose


class MapUpdate:
    """`last_used` is the latest answer, if the filter took it."""

    is_global = True

    def __init__(self, context: Context) -> None:
        self._context, self._filter, self._status = context, context.filter, context.status
        self._breaks = ViewBreaks()
        self._rival: Rival | None = None
        self._inflation = np.zeros((6, 6))  # covers a strong answer that the filter refused
        self._cloud_until_ns = 0  # the images up to here have been in a cloud's constraint
        # A keyframe taken at rest has no clone of its own: (its stamp, its stand-in's).
        self._stand_ins: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_REST_KEYFRAMES)
        self._of_start: list[Outcome] = []
        self.last_used: MapAnswer | None = None

    def update(self, step: Step) -> None:
        stamps_ns = self._filter.clones.stamps_ns
        self._breaks.observe(step.tracks.ids)
        if step.is_held and step.tracks.is_keyframe:
            self._stand_ins.append((step.tracks.stamp_ns, stamps_ns[-1]))
        step.outcomes, self._of_start = self._of_start, []
        for answer in step.answers:
            stamp_ns = dict(self._stand_ins).get(answer.stamp_ns, answer.stamp_ns)
            if stamp_ns not in stamps_ns:
                self._context.counts["map answers too late"] += answer.has_pose
                continue
            self.last_used = None
            if answer.has_pose:
                step.outcomes.append(self._apply(Outcome(answer), stamps_ns.index(stamp_ns)))
            elif not self._breaks.is_broken:  # a blind camera says nothing of where the map ends
                step.outcomes.append(Outcome(answer))

    def start_from(self, answer: MapAnswer) -> None:
        """The filter's first fit has taken in this answer."""
        self._of_start = [self._adopt(Outcome(answer, placement=Finding.RECOGNIZED))]

    def forget(self) -> None:
        self._filter.anchor.value, self._rival, self._inflation = None, None, np.zeros((6, 6))

    def guess(self, T_map_imu: Array, T_world_imu: Array, sigmas: Array) -> None:
        """Take a rough pose, with sigmas of x, y, z and yaw, as where to look."""
        self.forget()
        newest = len(self._filter.clones) - 1
        self._filter.set_anchor(level_anchor(T_world_imu, T_map_imu), newest, sigmas)

    def pose(self) -> tuple[Array, Array] | None:
        """T_map_imu and its covariance, if there is an anchor. The status says whether it holds."""
        if self._filter.anchor.value is None:
            return None
        T_map_imu, J = self._filter.map_pose_jacobian()
        covariance = self._filter.state.spread(J) + self._filter.calibration.bias_spread(J)
        return T_map_imu, covariance + self._inflation

    def _apply(self, outcome: Outcome, clone: int) -> Outcome:
        answer, status = outcome.answer, self._status
        if status.trusts_anchor and self._update(answer, clone, self._cloud_until_ns):
            return self._adopt(outcome)
        if answer.evidence is Evidence.FOLLOWS_PREDICTION:
            return outcome
        rival = Rival(answer, self._filter.camera_pose(clone))
        if answer.evidence is Evidence.WEAK and rival.defies_gravity(self._filter):
            self._context.counts["map answers not upright"] += 1
            return outcome
        if status.trusts_anchor:
            self._note_conflict(outcome, clone)
        grounds = self._weigh(rival, outcome)
        if grounds and status.heeds(grounds, outcome.conflict) and self._anchor_at(rival, clone):
            outcome.placement = grounds
            self._adopt(outcome)
        return outcome

    def _note_conflict(self, outcome: Outcome, clone: int) -> None:
        answer, T_map_camera = outcome.answer, self._filter.map_pose(clone, of_camera=True)[0]
        self._context.counts["map answers in conflict"] += 1
        outcome.miss = pose_error(answer.T_map_camera, T_map_camera)
        is_strong = answer.evidence is Evidence.STRONG
        if is_strong:  # the filter may be the wrong one
            self._inflation = covering(outcome.miss)
        is_telling = is_strong and answer.stamp_ns >= self._status.alarm_ns
        outcome.conflict = Finding.STRONG_CONFLICT if is_telling else Finding.WEAK_CONFLICT

    def _weigh(self, rival: Rival, outcome: Outcome) -> Finding | None:
        """The grounds, if any, on which the rival could become the anchor."""
        earlier, self._rival = self._rival, rival
        if earlier and earlier.leads_to(rival, self._filter):
            return Finding.REPEATED
        if rival.answer.evidence is not Evidence.STRONG:
            return None
        if self._status.heeds(Finding.RECOGNIZED, outcome.conflict):
            return Finding.RECOGNIZED
        outcome.clashes = earlier is not None and earlier.answer.evidence is Evidence.STRONG
        return None

    def _anchor_at(self, rival: Rival, clone: int) -> bool:
        answer, sigmas = rival.answer, WIDE_SIGMAS
        if len(answer.points) == 0:
            # Lines or a cloud may leave directions free, and there the answer is all that is known.
            sigmas = np.sqrt(answer.covariance.diagonal()[[0, 1, 2, 5]])
            sigmas = np.array([*[sigmas[:3].max()] * 3, sigmas[3]])
            sigmas = np.maximum(sigmas, usual_sigmas(self._context.sensors.config))
        T_world_map = level_anchor(rival.T_world_camera, answer.T_map_camera)
        return self._filter.try_anchor(
            T_world_map, clone, sigmas, lambda: self._update(answer, clone, cloud_until_ns=0)
        )

    def _update(self, answer: MapAnswer, clone: int, cloud_until_ns: int) -> bool:
        """Take in the answer, unless it is not what the filter expects."""
        T_map_camera, covariance = self._filter.map_pose(clone, of_camera=True)
        covariance += answer.covariance + np.diag(np.nan_to_num(answer.map_sigma).repeat(3) ** 2)
        is_new = answer.stamp_ns - answer.constraint.ages_ns > cloud_until_ns
        return agree(answer.T_map_camera, T_map_camera, covariance) and update_from_answer(
            self._context, answer, clone, is_new.mean() if len(is_new) else 1.0
        )

    def _adopt(self, outcome: Outcome) -> Outcome:
        answer = self.last_used = outcome.answer
        self._context.counts["map answers used"] += 1
        if len(answer.constraint.ages_ns):
            self._cloud_until_ns = answer.stamp_ns - int(answer.constraint.ages_ns.min())
        is_afresh = answer.evidence is not Evidence.FOLLOWS_PREDICTION
        outcome.is_used = True
        outcome.confirms = is_afresh and answer.stamp_ns >= self._status.alarm_ns
        if outcome.confirms:
            kept = _INFLATION_KEPT * is_sharp(self._inflation, self._context.sensors.config)
            self._rival, self._inflation = None, kept * self._inflation
        return outcome
