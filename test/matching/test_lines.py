import numpy as np
import pytest

from vil_localizer.geometry import Camera
from vil_localizer.maps import DESCRIBED_LINES, LINE_DESCRIPTOR_NAME, Map, line_layer, write_layers
from vil_localizer.matching import MapServer
from vil_localizer.messages import Keypoints, PositionFix, Segments

PLACES = np.array([[-60.0, -60, 0], [60, 60, 0], [1005, 5, 0], [2005, 5, 0]])  # two share a tile


@pytest.fixture
def matched_places(tmp_path):
    """Which of four places that look alike the matched lines come from."""
    rng = np.random.default_rng(0)
    looks = rng.integers(0, 255, (20, 72), np.uint8)
    ends = (PLACES[:, None, None] + rng.uniform(0, 2, (20, 2, 3))).reshape(-1, 2, 3)
    layer = line_layer(
        ends,
        np.tile(np.eye(3), (len(ends), 1, 1)),
        {"descriptor": LINE_DESCRIPTOR_NAME},
        np.tile(looks, (len(PLACES), 1))[:, None],
    )
    write_layers(tmp_path, {DESCRIBED_LINES: layer})
    server = MapServer(Map(tmp_path), Camera(np.eye(3), 2, 2))
    keypoints = Keypoints(0, segments=Segments(rng.normal(size=(20, 2, 2)), looks))

    def places(fix):
        starts = server.match(keypoints, None, fix).lines.map_lines.ends[:, :1]
        return np.linalg.norm(starts - PLACES, axis=2).argmin(axis=1).tolist()

    return places


@pytest.mark.parametrize("place", range(4))
def test_lines_come_from_around_the_fix_on_every_query(matched_places, place):
    for _ in range(3):
        assert matched_places(PositionFix(PLACES[place, :2] + 4, 3.0)) == [place] * 20


def test_a_fix_off_the_map_matches_no_line_and_with_none_all_tiles_get_a_turn(matched_places):
    assert matched_places(PositionFix(np.array([500.0, 0]), 3.0)) == []
    assert {place for _ in PLACES for place in matched_places(None)} == {0, 1, 2, 3}
