import shutil

from vil_localizer.formats import open_recording
from vil_localizer.mapping import build_point_map


def test_a_build_warns_before_it_replaces_landmarks(room_map, corner_survey, tmp_path, caplog):
    path = shutil.copytree(room_map.path, tmp_path / "map")
    built = build_point_map([open_recording(corner_survey)], path)
    assert f"its {room_map.count('points')} landmarks are replaced" in caplog.text
    assert built.count("keyframes") == 7
