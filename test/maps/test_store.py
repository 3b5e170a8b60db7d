import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from vil_localizer.errors import MapError
from vil_localizer.maps import FORMAT_VERSION, Map
from vil_localizer.maps.store import NewLayer, NewTile, write_layers
from vil_localizer.maps.tiling import split_into_tiles

PLACES = np.random.default_rng(0).uniform(-200, 200, (500, 3)) + np.array([691_000, 5_334_000, 0])


def layer(places):
    tiles = (
        NewTile(n, places[rows], {"positions": places[rows]})
        for n, rows in split_into_tiles(places, 150)
    )
    return NewLayer({}, tiles)


@pytest.fixture
def path(tmp_path):
    write_layers(tmp_path / "map", {"points": layer(PLACES)})
    return tmp_path / "map"


def holds(path, places, name="points"):
    return np.array_equal(np.sort(Map(path).sample(name, 10**6), axis=0), np.sort(places, axis=0))


def test_tiles_are_memory_mapped_and_lose_no_precision(path):
    stored = Map(path)
    assert holds(path, PLACES)
    assert len(stored.tile_names("points")) >= 9
    assert isinstance(
        stored.tile("points", stored.tile_names("points")[0])["positions"].base, np.memmap
    )


def test_look_up_finds_every_point_in_range(path):
    stored, centre = Map(path), PLACES[0]
    names = stored.tiles_near("points", centre, 90)
    found = np.concatenate([stored.tile("points", name)["positions"] for name in names])
    assert len(found) < len(PLACES)
    assert (np.linalg.norm(found - centre, axis=1) < 90).sum() == (
        np.linalg.norm(PLACES - centre, axis=1) < 90
    ).sum()


def test_writing_one_layer_keeps_the_others_and_leaves_no_litter(path):
    write_layers(path, {"cloud": layer(PLACES + 1)})
    write_layers(path, {"cloud": layer(PLACES[:5])})
    assert holds(path, PLACES)
    assert holds(path, PLACES[:5], "cloud")
    assert len(list((path / "arrays").iterdir())) <= sum(
        v["tiles"] for v in Map(path).summary()["layers"].values()
    )


@pytest.mark.parametrize("writes_before_failure", [0, 3, 8])
def test_a_full_disk_leaves_the_old_map(path, monkeypatch, writes_before_failure):
    allowed, files = iter(range(writes_before_failure)), sorted(path.rglob("*"))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(MapError, match="No space left"):
        write_layers(path, {"points": layer(PLACES + 1)})
    assert holds(path, PLACES)
    assert sorted(path.rglob("*")) == files


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-8]), "cut short"),
        (lambda file: file.write_bytes(file.read_bytes()[:-8] + bytes(7) + b"x"), "checksum"),
        (Path.unlink, "cannot be read"),
    ],
)
def test_a_damaged_tile_is_named(path, damage, cause):
    damage(next((path / "arrays").iterdir()))
    with pytest.raises(MapError, match=rf"tile \d+_\d+ of layer 'points'.*{cause}"):
        Map(path).sample("points", 1000)


def test_a_newer_or_cut_manifest_is_refused_and_never_overwritten(path):
    manifest = path / "map.json"
    newer = json.dumps(json.loads(manifest.read_text()) | {"version": FORMAT_VERSION + 1})
    for text, cause in ((newer, "newer than this release"), (newer[:50], "damaged")):
        manifest.write_text(text)
        with pytest.raises(MapError, match=cause):
            Map(path)
        with pytest.raises(MapError, match=cause):
            write_layers(path, {"points": layer(PLACES)})


def test_somebody_elses_folder_is_not_written_into(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(MapError, match="not a map"):
        write_layers(tmp_path, {"points": layer(PLACES)})
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("writes_before_death", [0, 2, 6])
def test_a_killed_write_leaves_the_old_map_and_the_next_write_tidies_up(path, writes_before_death):
    script = f"""
import itertools, os, pathlib, signal, sys, numpy as np
from vil_localizer.maps.store import NewLayer, NewTile, write_layers
calls = itertools.count()
os.fsync = lambda _: next(calls) == {writes_before_death} and os.kill(os.getpid(), signal.SIGKILL)
tiles = [NewTile(str(k), np.eye(3), {{"positions": k * np.eye(3)}}) for k in range(5)]
write_layers(pathlib.Path(sys.argv[1]), {{"points": NewLayer({{}}, tiles)}})
"""
    files = set(path.rglob("*"))
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert holds(path, PLACES)
    write_layers(path, {"points": layer(PLACES)})
    assert set(path.rglob("*")) == files


def test_landmark_tables_that_do_not_fit_each_other_are_refused(room_map, tmp_path):
    name = room_map.tile_names("points")[0]
    arrays = room_map.tile("points", name)
    arrays["descriptor_landmarks"] = arrays["descriptor_landmarks"] + 1
    tile = NewTile(name, arrays["positions"], arrays)
    write_layers(tmp_path / "map", {"points": NewLayer(room_map.attributes("points"), [tile])})
    with pytest.raises(MapError, match="do not fit each other"):
        Map(tmp_path / "map").landmarks(name)


def test_any_change_to_the_manifest_but_its_layout_fails_its_checksum(room_map, tmp_path):
    text = (room_map.path / "map.json").read_text()
    (tmp_path / "map.json").write_text(json.dumps(json.loads(text), sort_keys=True, indent=4))
    assert Map(tmp_path).count("points") == room_map.count("points")
    for old, new in (("positions", "positionr"), ('"points"', '"pointz"'), ("-", "")):
        (tmp_path / "map.json").write_text(text.replace(old, new, 1))
        with pytest.raises(MapError, match=r"map\.json: fails its checksum"):
            Map(tmp_path)
