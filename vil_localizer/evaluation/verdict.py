"""How a run went, why frames had no pose, and what to change: all from its summary."""

from dataclasses import dataclass
from typing import Any, Literal

from .summary import DROPPED_FRAMES

_GOOD_SHARE, _FAIR_SHARE = 0.9, 0.5
_TRIFLING_SHARE = 0.1  # of the frames; a cause of fewer needs no remedy
_USUAL_WAIT_S = 1.5
_COVER = "survey that place facing the same way, and add it with `vil map build --extend`"
_CHANGED = (
    "If the place has changed, survey it again. If it looks like another, start elsewhere or give "
    "--initial-pose"
)
_SENSORS = "Check the stamps and the calibration with `vil inspect` and `vil calibrate`"
# For each phase: what it means, with its reason in braces, and the remedy.
_CAUSES = {
    "starting": (
        "the odometry had not started",
        "Start in front of texture, at rest or changing speed; on a wheeled robot, set wheel_topic",
    ),
    "searching": (
        "the map had not recognized any place",
        f"Check that this is the map of this place. Start in a mapped part, or {_COVER}",
    ),
    "coasting": (
        "the map recognized nothing, and the odometry carried the pose",
        f"To hold the pose there too, {_COVER}",
    ),
    "contested": ("the map contradicted the pose", _CHANGED),
    "ambiguous": ("the map's answers contradicted each other", _CHANGED),
    "unverified": (
        "the pose awaited the map's confirmation, since {}",
        "Keep the lens clear and the scene lit, and turn more slowly",
    ),
    "lost": (
        "the pose was lost, and the map had not recognized the place again",
        f"Where the pose was lost, {_COVER}",
    ),
    "restarting": ("the odometry was restarting: {}", _SENSORS),
}
_CAUSES["adrift"] = _CAUSES["coasting"]
_UNCHECKED = "coasting", "adrift"


@dataclass(frozen=True)
class Verdict:
    grade: Literal["good", "fair", "bad"]
    headline: str
    causes: list[str]
    changes: list[str]


def _percent(count: int, total: int) -> str:
    """Never rounded to all or to none."""
    share = count / total
    return f"{min(max(share, 0.01), 0.99) if 0 < count < total else share:.0%}"


def _spans(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The changes of status, after the start-up that precedes them all."""
    changes = summary["status_changes"]
    before = summary["frames"] - sum(change["frames"] for change in changes)
    first = {"phase": "starting", "reason": "", "frames": before}
    return [span for span in (first, *changes) if span["frames"]]


def _tallied(summary: dict[str, Any]) -> list[tuple[int, str, str, bool]]:
    """Frames, cause, remedy, and whether they had a pose; those with none first, by number."""
    tally: dict[tuple[str, str, bool], int] = {}
    for span in _spans(summary):
        phase = span["phase"]
        if summary["map"] is None and phase not in ("starting", "restarting"):
            continue
        if phase in _CAUSES:
            cause, remedy = _CAUSES[phase]
            if phase == "starting" and span["reason"]:
                cause, remedy = _CAUSES["restarting"]
            key = cause.format(span["reason"]), remedy, phase in _UNCHECKED
            tally[key] = tally.get(key, 0) + span["frames"]
    return sorted(((count, *key) for key, count in tally.items()), key=lambda x: (x[3], -x[0]))


def _changes_to_inputs(summary: dict[str, Any]) -> list[str]:
    changes = [f"Mend this first: {summary['problem']}"] if summary["problem"] else []
    if corrected := ", ".join(summary["corrections"]):
        changes.append(
            f"The calibration proved wrong ({corrected}). Save the corrections with "
            "`vil calibrate`, and give that file as --calib"
        )
    dropped = sum(summary["counts"].get(name, 0) for name in DROPPED_FRAMES)
    if dropped > _TRIFLING_SHARE * summary["frames"]:
        changes.append(f"{dropped} more images were dropped; see why with `vil inspect`")
    return changes


def _needless_remedies(summary: dict[str, Any]) -> list[str]:
    """In a short recording, even the usual wait is a large share."""
    started, found = summary["first_odometry_s"], summary["first_map_pose_s"]
    waits = {"starting": started, "searching": None if found is None else found - started}
    return [_CAUSES[k][1] for k, s in waits.items() if s is not None and s < _USUAL_WAIT_S]


def verdict_of(summary: dict[str, Any]) -> Verdict:
    frames, tally = summary["frames"], _tallied(summary)
    if summary["map"] is None:
        held = frames - sum(count for count, *_ in tally)
        headline = f"Odometry on {_percent(held, frames)} of {frames} frames, with no map"
    elif held := summary["frames_by_status"]["localized"]:
        headline = f"Localized on {_percent(held, frames)} of {frames} frames"
    else:
        headline = f"Never localized in {frames} frames"
    causes = [
        f"{_percent(count, frames)} {'had a pose, but' if has_pose else 'had no pose:'} {cause}"
        for count, cause, _, has_pose in tally
    ]
    remedies = [remedy for count, _, remedy, _ in tally if count > _TRIFLING_SHARE * frames]
    needless = _needless_remedies(summary)
    remedies = [remedy for remedy in remedies if remedy not in needless]
    changes = list(dict.fromkeys(_changes_to_inputs(summary) + remedies))
    # A pose that the map does not check drifts, so it does not count toward a good run.
    checked = held - sum(count for count, *_, has_pose in tally if has_pose)
    if checked >= _GOOD_SHARE * frames and not summary["problem"]:
        return Verdict("good", headline, causes, changes)
    return Verdict("fair" if held >= _FAIR_SHARE * frames else "bad", headline, causes, changes)
