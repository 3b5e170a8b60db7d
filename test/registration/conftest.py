import pytest

from benchmarks.replay import Clip
from vil_localizer.formats import read_lines
from vil_localizer.mapping import add_lines


@pytest.fixture(scope="session")
def room_clip(room_rig, room_truth, room_events):
    return Clip.of(room_rig, room_truth, room_events)


@pytest.fixture(scope="session")
def room_lines(data, tmp_path_factory):
    return add_lines(tmp_path_factory.mktemp("lines"), read_lines(data / "euroc/V1_lines.txt"))
