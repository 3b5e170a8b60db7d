"""The report's opening, from summaries written by hand."""

from vil_localizer.evaluation.verdict import verdict_of


def summary(starting, searching, tracking):
    """From so many frames in each phase, at 20 Hz."""
    phases = ("searching", searching), ("tracking", tracking)
    return {
        "map": "site",
        "frames": starting + searching + tracking,
        "frames_by_status": {"localized": tracking},
        "first_odometry_s": starting / 20,
        "first_map_pose_s": (starting + searching) / 20 if tracking else None,
        "status_changes": [{"phase": p, "reason": "", "frames": count} for p, count in phases],
        "problem": None,
        "corrections": {},
        "counts": {},
    }


def test_the_usual_waits_of_a_short_clip_are_explained_but_need_no_remedy():
    verdict = verdict_of(summary(18, 10, 62))
    assert verdict.headline == "Localized on 69% of 90 frames"
    assert [cause[:3] for cause in verdict.causes] == ["20%", "11%"]
    assert verdict.changes == []


def test_long_waits_get_their_remedies_and_the_longest_comes_first():
    changes = verdict_of(summary(100, 200, 100)).changes
    assert [change.split()[0] for change in changes] == ["Check", "Start"]


def test_a_map_that_never_answers_is_questioned():
    verdict = verdict_of(summary(6, 20, 0))
    assert (verdict.grade, verdict.headline) == ("bad", "Never localized in 26 frames")
    assert "map of this place" in verdict.changes[0]
