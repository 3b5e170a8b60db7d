import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from vil_localizer.errors import MapError
from vil_localizer.mapping import Compression, compress_map
from vil_localizer.maps import (
    POINTS,
    VOCABULARY,
    Landmarks,
    Map,
    NewLayer,
    NewTile,
    PointMap,
    vocabulary,
    write_layers,
)
from vil_localizer.matching import MapServer
from vil_localizer.matching.points import SearchableTile, multi_index, neighbours_in
from vil_localizer.simulation.city import CAMERA


def point_map(count, size=128, seed=0, width=100.0):
    """Descriptors vary along a few axes far more than along the rest, as real ones do."""
    rng, numbers = np.random.default_rng(seed), np.arange(count, dtype=np.int32)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    looks = 128 + rng.normal(size=(count, size)) * 70 * 0.9 ** np.arange(size) @ turn
    landmarks = Landmarks(
        rng.uniform(-width / 2, width / 2, (count, 3)),
        np.eye(3, dtype=np.float32) * rng.uniform(1e-4, 1e-2, (count, 3, 1)).astype(np.float32),
        looks.clip(0, 255).astype(np.uint8),
        numbers,
        rng.normal(0, 0.01, (count, 3)).astype(np.float32),
        rng.uniform(0, 6, count).astype(np.float32),
        numbers[::-1],
        numbers % 3,
    )
    return PointMap(landmarks, "xfeat", (0.01, 0.001), np.arange(3), np.tile(np.eye(4), (3, 1, 1)))


def written(path, points):
    write_layers(path, points.layers())
    return Map(path)


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("indexed")
    plain = written(folder / "plain", point_map(12_000))
    return {"plain": plain, "small": compress_map(plain.path, folder / "small", Compression(1.0))}


def asked(map_, descriptors):
    queries = descriptors + np.random.default_rng(1).normal(0, 5, descriptors.shape)
    return map_.codebook.project(queries) if map_.codebook else queries.astype(np.float32)


def test_subspaces_and_halves_are_balanced():
    variances = 0.9 ** np.arange(48)
    order = vocabulary.balanced_order(variances, 16)
    dealt, in_turn = (np.log(v).reshape(16, 3).sum(axis=1) for v in (variances[order], variances))
    assert sorted(order) == list(range(48))
    assert np.ptp(dealt) < 0.15 * np.ptp(in_turn)
    assert variances[order[:24]].sum() == pytest.approx(variances.sum() / 2, rel=0.1)


@pytest.mark.parametrize("kind", ["plain", "small"])
@pytest.mark.parametrize(
    ("index", "least"), [("multi_index", 0.97), ("random_grids", 0.8), ("exact", 1.0)]
)
def test_an_index_finds_what_brute_force_finds(maps, kind, index, least):
    marks = maps[kind].indexed_landmarks("0_0")
    queries = asked(maps[kind], maps["plain"].landmarks("0_0").descriptors[:200])
    distances2 = cdist(queries, marks.descriptors[np.arange(len(marks))]) ** 2
    rows, costs = SearchableTile(marks, 0, index).neighbours(queries)
    assert (rows[:, 0] == distances2.argmin(axis=1)).mean() >= least
    true = np.where(rows < 0, np.inf, np.take_along_axis(distances2, rows, 1))
    np.testing.assert_allclose(costs, true, atol=10)


@pytest.mark.parametrize(
    ("count", "size", "code_bytes"), [(1, 128, 16), (7, 64, 64), (900, 64, 7), (900, 128, 1)]
)
def test_any_size_of_map_descriptor_and_code_is_searched(tmp_path, count, size, code_bytes):
    plain = written(tmp_path / "plain", point_map(count, size))
    small = compress_map(plain.path, tmp_path / "small", Compression(1.0, code_bytes=code_bytes))
    for map_ in (plain, small):
        marks = map_.indexed_landmarks("0_0")
        queries = marks.descriptors[np.arange(count)].astype(np.float32)
        rows, costs = SearchableTile(marks, 0).neighbours(queries)
        np.testing.assert_array_equal(marks.descriptors[rows[:, 0]], queries)
        assert ((rows < 0) == np.isinf(costs)).all()


def test_a_compressed_tile_unpacks_the_rows_that_are_asked_for(maps):
    plain, packed = maps["plain"].landmarks("0_0"), maps["small"].indexed_landmarks("0_0")
    rows = np.arange(0, len(plain), 7)
    np.testing.assert_allclose(packed.positions, plain.positions, atol=1e-3)
    np.testing.assert_allclose(packed.descriptor_views, plain.descriptor_views, atol=4e-4)
    np.testing.assert_allclose(
        packed.descriptor_angles[rows], plain.descriptor_angles[rows], atol=0.02
    )
    largest = [np.linalg.eigvalsh(x.covariances[rows])[:, 2] for x in (packed, plain)]
    np.testing.assert_allclose(*largest, rtol=0.01)
    restored = maps["small"].codebook.restore(packed.descriptors[rows])
    assert (cdist(restored, plain.descriptors[rows]).argmin(axis=1) == np.arange(len(rows))).all()
    seen = SearchableTile(packed, 0).rows_seen_by(1)
    assert seen.tolist() == np.flatnonzero(np.arange(len(plain))[::-1] % 3 == 1).tolist()


def test_nothing_is_trained_at_load_and_tiles_share_one_quantized_query(tmp_path, monkeypatch):
    map_, probes = written(tmp_path, point_map(2000, width=300)), []
    monkeypatch.setattr(vocabulary, "_kmeans", None)
    make = multi_index.Probe.__init__
    monkeypatch.setattr(multi_index.Probe, "__init__", lambda *x: probes.append(make(*x)))
    tiles = [SearchableTile(map_.indexed_landmarks(name), 0) for name in map_.tile_names(POINTS)]
    assert all(isinstance(tile.landmarks.index.codes.base, np.memmap) for tile in tiles)
    found = neighbours_in(tiles, asked(map_, tiles[4].landmarks.descriptors[:20]))
    assert (len(found), len(probes)) == (9, 1)
    assert found[4][1].rows[:, 0].tolist() == list(range(20))


def test_a_server_imports_no_heavy_library(maps):
    script = """import sys
from vil_localizer.geometry import Camera
from vil_localizer.maps import Map
from vil_localizer.matching import MapServer
MapServer(Map(sys.argv[1]), Camera(sys.modules["numpy"].eye(3), 2, 2))
print(sorted({"faiss", "scipy.spatial", "scipy.linalg"} & set(sys.modules)))"""
    command = [sys.executable, "-c", script, maps["plain"].path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


def rewritten(map_, path, change):
    arrays = map_.tile(POINTS, "0_0")
    arrays = {key: x for key, x in (arrays | change(arrays)).items() if x is not None}
    tile = NewTile("0_0", map_.tile_bounds(POINTS, "0_0"), arrays)
    shutil.copytree(map_.path, path)
    write_layers(path, {POINTS: NewLayer(map_.attributes(POINTS), [tile])})
    return Map(path)


@pytest.mark.parametrize("kind", ["plain", "small"])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: {"cell_rows": x["cell_rows"] + 1},
        lambda x: {"cell_rows": x["cell_rows"][1:]},
        lambda x: {"cell_starts": x["cell_starts"][::-1]},
        lambda x: {"cell_starts": x["cell_starts"].astype(float)},
        lambda x: {"cell_codes": x["cell_codes"][::-1]},
        lambda x: {"cell_codes": x["cell_codes"][:, :8]},
        lambda _: {"cell_codes": None},
    ],
)
def test_an_index_that_does_not_fit_is_refused(maps, tmp_path, kind, change):
    with pytest.raises(MapError, match="index of points tile 0_0 was not made for"):
        MapServer(rewritten(maps[kind], tmp_path / "map", change), CAMERA)


def test_an_index_of_other_descriptors_is_refused_and_the_landmarks_still_read(maps, tmp_path):
    stale = rewritten(maps["plain"], tmp_path / "map", lambda x: {"descriptors": ~x["descriptors"]})
    with pytest.raises(MapError, match="was not made for its descriptors"):
        MapServer(stale, CAMERA)
    assert len(stale.landmarks("0_0")) == 12_000


@pytest.mark.parametrize("kind", ["plain", "small"])
def test_another_maps_vocabulary_or_none_is_refused(maps, tmp_path, kind):
    path = shutil.copytree(maps[kind].path, tmp_path / "map")
    for layer in (point_map(12_000, seed=1).layers()[VOCABULARY], None):
        write_layers(path, {VOCABULARY: layer})
        with pytest.raises(MapError, match="for the map's vocabulary"):
            MapServer(Map(path), CAMERA)


def test_a_map_that_loses_its_landmarks_loses_its_vocabulary(tmp_path):
    points = point_map(50)
    assert written(tmp_path, points).summary()["format_version"] == 3
    emptied = written(tmp_path, replace(points, landmarks=points.landmarks.select(np.arange(0))))
    assert VOCABULARY not in emptied.layers
