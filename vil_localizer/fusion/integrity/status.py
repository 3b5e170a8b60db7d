"""The one table that decides whether a pose is published."""

import enum

from ...messages import Status, StatusChange
from ..step import Finding


class Phase(enum.Enum):
    """The published status, told apart by what it would take to change it."""

    STARTING = "starting"  # no filter
    SEARCHING = "searching"  # the map has never been found
    TRACKING = "tracking"
    COASTING = "coasting"  # outside the map
    ADRIFT = "adrift"  # outside the map, and the view has broken there
    DISPUTED = "disputed"  # one answer is in conflict; the covariance covers a strong one
    CONTESTED = "contested"  # that made it too wide to publish
    UNVERIFIED = "unverified"  # nothing has vouched for the pose since an alarm
    AMBIGUOUS = "ambiguous"  # given up after conflicts, so one answer is not enough
    LOST = "lost"
    RESTARTING = "restarting"  # lost, with no filter


P, F = Phase, Finding
_PUBLISHING = P.TRACKING, P.COASTING, P.ADRIFT, P.DISPUTED
_ANCHORED = *_PUBLISHING, P.CONTESTED, P.UNVERIFIED
_IN_DISPUTE = P.DISPUTED, P.CONTESTED

# A pair that is not listed changes nothing.
_RULES: list[tuple[Finding, tuple[Phase, ...], Phase]] = [
    (F.STARTED, (P.STARTING,), P.SEARCHING),
    (F.STARTED, (P.RESTARTING,), P.LOST),
    (F.FILTER_FAILED, (P.SEARCHING,), P.STARTING),
    (F.FILTER_FAILED, (*_ANCHORED, P.AMBIGUOUS, P.LOST), P.RESTARTING),
    (F.RECOGNIZED, (P.SEARCHING, P.LOST), P.TRACKING),
    (F.REPEATED, (P.SEARCHING, P.LOST, P.AMBIGUOUS), P.TRACKING),
    (F.CONFIRMED, _ANCHORED, P.TRACKING),
    (F.FOLLOWED, (P.COASTING,), P.TRACKING),
    (F.WEAK_CONFLICT, (P.TRACKING, P.COASTING), P.DISPUTED),
    (F.WEAK_CONFLICT, (*_IN_DISPUTE, P.ADRIFT, P.UNVERIFIED), P.AMBIGUOUS),
    (F.STRONG_CONFLICT, (P.TRACKING, P.COASTING), P.DISPUTED),
    (F.STRONG_CONFLICT, _IN_DISPUTE, P.AMBIGUOUS),
    (F.STRONG_CONFLICT, (P.ADRIFT, P.UNVERIFIED), P.RESTARTING),  # carried, so the speed is wrong
    (F.MAP_SILENT, (P.TRACKING,), P.COASTING),
    (F.VIEW_BROKEN, (P.TRACKING, *_IN_DISPUTE), P.UNVERIFIED),
    (F.VIEW_BROKEN, (P.COASTING,), P.ADRIFT),  # there is no map to ask
    (F.SENSORS_DISAGREE, _ANCHORED, P.UNVERIFIED),
    (F.TOO_UNCERTAIN, (P.TRACKING, P.COASTING, P.ADRIFT), P.LOST),
    (F.TOO_UNCERTAIN, (P.DISPUTED,), P.CONTESTED),
    (F.DISCARDED, (*_ANCHORED, P.AMBIGUOUS), P.LOST),
    (F.RESET, tuple(Phase), P.STARTING),
]
_NEXT = {(phase, finding): after for finding, phases, after in _RULES for phase in phases}
_STATUS = {P.STARTING: Status.INITIALIZING, P.SEARCHING: Status.ODOMETRY_ONLY}
_STATUS |= dict.fromkeys(_PUBLISHING, Status.LOCALIZED)


class StatusMachine:
    def __init__(self, phase: Phase = Phase.STARTING) -> None:
        self.phase, self.reason = phase, "no filter has started yet"
        self.stamp_ns = 0  # of the frame in hand
        self.alarm_ns = 0  # answers about frames before this cannot vouch for the pose
        self._changes: list[StatusChange] = []

    @property
    def status(self) -> Status:
        return _STATUS.get(self.phase, Status.LOST)

    @property
    def has_filter(self) -> bool:
        return self.phase not in (P.STARTING, P.RESTARTING)

    @property
    def trusts_anchor(self) -> bool:
        """Whether answers may update the anchor. If not, it is a guess of where to look."""
        return self.phase in _ANCHORED

    @property
    def may_follow(self) -> bool:
        """Whether an answer may start from the predicted pose. If not, the map is searched."""
        return self.phase in (P.TRACKING, P.COASTING, P.ADRIFT)

    @property
    def is_suspect(self) -> bool:
        return self.phase in (*_IN_DISPUTE, P.ADRIFT, P.UNVERIFIED, P.AMBIGUOUS)

    def heeds(self, finding: Finding, after: Finding | None = None) -> bool:
        """Whether the finding would change the phase, if it came `after` another."""
        phase = self.phase if after is None else _NEXT.get((self.phase, after), self.phase)
        return _NEXT.get((phase, finding), phase) is not phase

    def report(self, finding: Finding, reason: str) -> None:
        if finding in (F.VIEW_BROKEN, F.SENSORS_DISAGREE, F.STARTED):
            self.alarm_ns = 0 if finding is F.STARTED else self.stamp_ns
        if self.heeds(finding):
            self.phase, self.reason = _NEXT[self.phase, finding], reason
            self._changes.append(StatusChange(self.status, self.phase.value, reason))

    def take_changes(self) -> tuple[StatusChange, ...]:
        changes, self._changes = tuple(self._changes), []
        return changes
