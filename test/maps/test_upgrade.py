import shutil
from pathlib import Path

import numpy as np
import pytest

from vil_localizer.maps import Map

STORED = Path(__file__).with_name("stored")


def descriptors_with_places(map_):
    tiles = [map_.landmarks(name) for name in map_.tile_names("points")]
    rows = np.vstack(
        [np.hstack([x.positions[x.descriptor_landmarks], x.descriptors]) for x in tiles]
    )
    return rows[np.lexsort(rows.T)]


@pytest.mark.parametrize("name", ["v1", "v2"])
def test_an_upgraded_map_has_its_index_and_all_that_it_had(vil, name, tmp_path):
    old, path = Map(STORED / name), shutil.copytree(STORED / name, tmp_path / "map")
    assert "vil map upgrade" in vil("map", "info", path)
    assert "made at each load" not in vil("map", "upgrade", path)
    new = Map(path)
    assert set(new.layers) == {*old.layers, "vocabulary"}
    assert np.array_equal(descriptors_with_places(new), descriptors_with_places(old))
    for layer in old.layers:
        assert new.attributes(layer).items() >= old.attributes(layer).items()
        for tile in old.tile_names(layer) if layer != "points" else ():
            np.testing.assert_equal(new.tile(layer, tile), old.tile(layer, tile))


def test_a_compressed_map_is_never_changed(vil, tmp_path):
    for name, code in (("v2_compressed", 2), ("v3_compressed", 0)):
        path = shutil.copytree(STORED / name, tmp_path / name)
        assert "compressed" in vil("map", "upgrade", path, code=code)
        assert (path / "map.json").read_bytes() == (STORED / name / "map.json").read_bytes()
