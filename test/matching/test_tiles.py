import ctypes
import gc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from vil_localizer.mapping import Compression, compress_map
from vil_localizer.maps import LINES, TILE_SIZE, Landmarks, Map, line_layer, write_layers
from vil_localizer.matching.points import SearchableTile
from vil_localizer.matching.tiles import TileCache

CORNER = np.array([TILE_SIZE / 2, TILE_SIZE / 2, 0])


class Mallinfo(ctypes.Structure):
    _fields_ = [(f"field{k}", ctypes.c_size_t) for k in range(10)]


def heap_bytes():
    """What glibc has handed out, on the heap and in mapped blocks."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None) or pytest.skip("needs glibc 2.33")
    mallinfo.restype = Mallinfo
    gc.collect()
    info = mallinfo()
    return info.field4 + info.field7


def random_tile(count, index):
    rng, numbers = np.random.default_rng(0), np.arange(count, dtype=np.int32)
    landmarks = Landmarks(
        rng.normal(size=(count, 3)),
        np.zeros((count, 3, 3), np.float32),
        rng.integers(0, 255, (count, 128), np.uint8),
        numbers,
        np.ones((count, 3), np.float32),
        np.zeros(count, np.float32),
        numbers.copy(),
        numbers // 100,
    )
    return SearchableTile(landmarks, 0, index)


@pytest.mark.parametrize("index", ["exact", "multi_index", "random_grids"])
def test_a_tile_counts_the_bytes_that_it_holds(index):
    random_tile(5000, index)  # libraries keep some memory from their first use
    before = heap_bytes()
    tile = random_tile(30_000, index)
    assert tile.nbytes == pytest.approx(heap_bytes() - before, rel=0.03)


def test_a_compressed_tile_counts_its_mapped_files_and_what_it_unpacks(room_map, tmp_path):
    small = compress_map(room_map.path, tmp_path, Compression(keep=1.0))
    SearchableTile(small.indexed_landmarks("0_0"), 0)
    before = heap_bytes()
    tile = SearchableTile(small.indexed_landmarks("0_0"), 0)
    held = heap_bytes() - before
    lines = Path("/proc/self/maps").read_text().splitlines()
    mapped = {Path(line.split(maxsplit=5)[5]) for line in lines if str(tmp_path) in line}
    quantizers = sum(x.nbytes for x in vars(tile.landmarks.index.vocabulary).values())
    held += sum(file.stat().st_size for file in mapped) - quantizers
    assert tile.nbytes == pytest.approx(held, rel=0.03)


def at_a_corner(path, sizes_mb, budget_mb):
    """A cache of four tiles that meet at CORNER, sized from the nearest to the farthest."""
    starts = np.array([[1.0, 1, 0], [-2, 2, 0], [3, -3, 0], [-4, -4, 0]]) + CORNER
    ends = np.stack([starts, starts + np.array([0, 0, 1])], axis=1)
    write_layers(path, {LINES: line_layer(ends, np.tile(np.eye(3), (4, 1, 1)), {})})
    map_, opened = Map(path), []
    sizes = dict(zip(map_.tiles_near(LINES, CORNER[:2], 10), sizes_mb, strict=True))

    def load(name, _):
        opened.append(name)
        return SimpleNamespace(nbytes=sizes[name] * 10**6)

    return TileCache(map_, LINES, load, budget_mb), opened


@pytest.mark.parametrize("sizes_mb", [(3, 3, 3, 1), (7, 1, 1, 1), (1, 1, 1, 7)])
def test_all_four_tiles_at_a_corner_serve_if_they_fit(tmp_path, caplog, sizes_mb):
    cache, _ = at_a_corner(tmp_path, sizes_mb, 10)
    assert [tile.nbytes // 10**6 for tile in cache.near(CORNER[:2], 10)] == list(sizes_mb)
    assert not caplog.records


def test_prefetching_follows_the_path_and_spares_the_tile_in_use(tmp_path):
    cache, opened = at_a_corner(tmp_path, (4, 4, 4, 4), 10)
    path = np.array([[-4.0, -4], [3, -3], [-2, 2]]) + CORNER[:2]
    cache.near(path[0], 0.5)
    for _ in range(4):
        cache.prefetch(path, 0.5)
    assert list(cache._open) == ["0_0", "1_0"]
    assert opened.count("0_1") == 1


def test_a_tile_that_does_not_fit_is_reported_once_and_not_opened_again(tmp_path, caplog):
    cache, opened = at_a_corner(tmp_path, (2, 2, 2, 5), 10)
    assert len(cache.near(CORNER[:2], 10)) == 3
    opened.clear()
    assert len(cache.near(CORNER[:2], 10)) == 3
    assert not opened
    assert sum(tile.nbytes for tile in cache._open.values()) <= 10e6
    assert caplog.text.count("only 3 of the 4 lines tiles") == 1
