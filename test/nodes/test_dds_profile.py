"""The profile of Fast DDS. That a successor gets new ports is in test_recovery.py."""

from pathlib import Path

import psutil

from ros_support import wait_for_report
from vil_localizer._process import profile_variables


def test_a_node_has_room_in_shared_memory_for_a_few_stereo_pairs(graph):
    node = graph.start_node("features", calib="euroc")
    wait_for_report(graph, "features")
    mapped = psutil.Process(node.pid).memory_maps()
    assert max(each.size for each in mapped if each.path.startswith("/dev/shm")) > 8 * 1280 * 720


def test_a_profile_of_the_users_own_is_left_in_force(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert profile_variables()
    (own := tmp_path / "DEFAULT_FASTRTPS_PROFILES.xml").touch()
    assert not profile_variables()
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", str(own.rename("other.xml")))
    assert not profile_variables()


def test_a_profile_that_does_not_exist_is_named_and_replaced(monkeypatch, caplog):
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", "/config/fast_dds.xml")
    assert all(Path(path).is_file() for path in profile_variables().values())
    assert profile_variables()
    assert "/config/fast_dds.xml does not exist" in caplog.text
