import numpy as np
import pytest

from benchmarks.wheels import highway, judged
from support import PointWorld, map_poses, shifted
from vil_localizer.evaluation import compare
from vil_localizer.messages import GnssFix

UTM = shifted(691_000, 5_334_000, 500, yaw=2.0)


def test_a_real_drive_is_found_by_its_fixes_and_coasts_within_its_covariance(data):
    stamps, errors, misleading = judged(*highway(data, (25, 55)))
    assert len(stamps) > 1100
    assert errors[:400].max() < 3
    assert errors.max() < 15
    assert not misleading.any()


def run(offset, map_until_s, height=np.nan, seconds=14):
    world = PointWorld(duration_s=seconds, stereo=True)
    stamps = world.stamps[::4]
    places = (UTM @ world.truth.at(stamps))[:, :3, 3] + offset + [0, 0, height]
    fixes = [GnssFix(int(t), p, np.full(3, 1.5)) for t, p in zip(stamps, places, strict=True)]
    events = sorted([*fixes, *world.events()], key=lambda event: event.stamp_ns)
    estimates = world.run(
        lambda t: world.answer(t, UTM) if world.seconds(t) < map_until_s else None, events=events
    )
    world.truth.poses[:] = UTM @ world.truth.poses
    return world, estimates


@pytest.mark.parametrize(("east", "is_used"), [(2.0, True), (40.0, False)])
def test_a_lasting_error_does_not_drag_the_pose_and_a_gross_one_is_named(east, is_used):
    world, estimates = run([east, 0, 0], 3)
    assert compare(map_poses(estimates)[0], world.truth).distances.max() < 0.15
    assert (world.fuser.counts["fixes used"] > 0) == is_used
    assert ("fixes disagree" in world.fuser.problem) != is_used


def test_rough_fixes_alone_give_no_pose_by_default():
    _, estimates = run([0, 0, 0], 0, height=0.0, seconds=8)
    assert all(estimate.T_map_imu is None for estimate in estimates)
