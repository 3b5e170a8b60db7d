import json
import shutil

import numpy as np
import pytest

from benchmarks.city import locator, repeated_tiles, score, synthetic_city
from support import shifted
from vil_localizer.config import Config
from vil_localizer.mapping import Compression, compress_map
from vil_localizer.maps import Map
from vil_localizer.maps.georeference import Georeference
from vil_localizer.matching import MapServer
from vil_localizer.messages import LocalWindow, PositionFix, Prediction
from vil_localizer.simulation.city import CAMERA


@pytest.fixture(scope="module")
def city(room_map, tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    whole, queries = synthetic_city(60_000, 20, room_map, folder / "whole")
    return compress_map(whole.path, folder / "small", Compression()), queries


@pytest.mark.parametrize("match_filter", ["voting", "covisibility"])
def test_queries_are_placed_among_repeated_structure(city, match_filter):
    assert score(locator(city[0], match_filter=match_filter), city[1])[0] >= 80


def test_queries_span_tile_borders(city, tmp_path):
    tiled = compress_map(city[0].path.with_name("whole"), tmp_path, Compression(tile_size=12.0))
    assert len(tiled.tile_names("points")) > 50
    assert score(locator(tiled, prior_sigma=2.0), city[1][:10])[0] >= 80


def test_tiles_load_ahead_within_the_budget_and_a_damaged_one_is_named(city, tmp_path):
    many, (keypoints, T) = repeated_tiles(city[0], 3, tmp_path), city[1][0]
    checksum = json.loads((tmp_path / "map.json").read_text())["layers"]["points"]["tiles"]["1_1"][
        "arrays"
    ]["cell_rows"]["sha256"]
    (tmp_path / "arrays" / f"{checksum}.npy").unlink()
    server = MapServer(many, CAMERA, Config(map_memory_mb=9))
    tiles = server._points.tiles
    window = LocalWindow(np.eye(4), np.array([10**9, 0]), np.array([shifted(-15), shifted(0)]))
    for _ in range(2):
        server.prefetch(Prediction(0, T_map_camera=shifted(0), window=window))
    assert list(tiles._open)[-2:] == ["0_0", "1_0"]

    counts = [len(server.match(keypoints, Prediction(0, -T[2, :3], 0.5)).points) for _ in range(9)]
    assert sum(tile.nbytes for tile in tiles._open.values()) <= 9e6
    assert len(tiles._open) < 8
    assert len(server.tile_errors) == 1
    assert "tile 1_1" in server.tile_errors[0]
    assert (
        min(max(counts), len(server.match(keypoints, None, PositionFix(T[:2, 3], 5.0)).points)) > 20
    )


def test_prefetching_changes_no_answer(city, tmp_path):
    many, answers = repeated_tiles(city[0], 3, tmp_path), []
    window = LocalWindow(np.eye(4), np.array([10**9, 0]), np.array([shifted(-15), shifted(0)]))
    for prefetches in (0, 3):
        server = MapServer(many, CAMERA, Config(map_memory_mb=9))
        for keypoints, T in city[1][:3]:
            for _ in range(prefetches):
                server.prefetch(Prediction(0, T_map_camera=shifted(100), window=window))
            fix = PositionFix(T[:2, 3], 10.0)
            matches = server.match(keypoints, Prediction(0, -T[2, :3], 0.5), fix)
            answers.append(matches.points.landmark_ids.tolist())
    assert all(answers)
    assert answers[:3] == answers[3:]


def test_a_satellite_fix_lands_on_the_maps_coordinates(vil, city, tmp_path):
    path = shutil.copytree(city[0].path, tmp_path / "map")
    assert "not a projection in metres" in vil("map", "georeference", path, "EPSG:4326", code=2)
    vil("map", "georeference", path, "EPSG:32632")
    np.testing.assert_allclose(Georeference(Map(path)).to_map(0.0, 9.0), [500_000, 0], atol=1e-6)
