import numpy as np
import pytest

from support import shifted
from vil_localizer.messages import Estimate, Status
from vil_localizer.nodes.plumbing import LastPose

POSE = shifted(500_000.25, 5_000_000.5, 2, yaw=0.7)
LOCATED = Estimate(1, Status.LOCALIZED, None, POSE, np.eye(6))


def test_the_pose_is_recalled_in_its_own_map_alone(tmp_path):
    path = str(tmp_path / "new/pose.json")
    assert LastPose(path).recall(7) is None
    LastPose(path).follow(LOCATED, 7)
    np.testing.assert_allclose(LastPose(path).recall(7), POSE, rtol=0, atol=1e-5)
    assert LastPose(path).recall(8) is None
    LastPose(path).forget()
    assert LastPose(path).recall(7) is None


@pytest.mark.parametrize("left", [b"", b"\0" * 90, b'{"map_id": 7, "T_ma'])
def test_what_a_power_cut_left_is_ignored_and_replaced(tmp_path, left):
    (path := tmp_path / "pose.json").write_bytes(left)
    last = LastPose(str(path))
    assert last.recall(7) is None
    last.follow(LOCATED, 7)
    assert last.recall(7) is not None


def test_a_file_of_the_users_is_left_alone(tmp_path, caplog):
    (path := tmp_path / "site.yaml").write_text("image: site.pgm\n")
    last = LastPose(str(path))
    last.follow(LOCATED, 7)
    last.forget()
    assert path.read_text() == "image: site.pgm\n"
    assert "cannot keep the last pose" in caplog.text
