"""Maps that earlier releases stored. Never write them again: add a folder for a new version."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree

from vil_localizer.maps import FORMAT_VERSION, Map
from vil_localizer.maps.visual import VisualMap
from vil_localizer.matching.points import SearchableTile

STORED = Path(__file__).parent / "stored"
VERSIONS = range(1, FORMAT_VERSION + 1)
# The maps are synthetic: 40 landmarks on this spiral, which crosses a tile border.
STEPS = np.arange(40)
SPIRAL = np.column_stack([691_050 + 5 * np.cos(STEPS), 5_334_070 + 5 * np.sin(STEPS), STEPS / 10])


@pytest.mark.parametrize("version", VERSIONS)
def test_every_layer_of_a_stored_map_opens(version):
    stored = Map(STORED / f"v{version}")
    visual = VisualMap.read(stored)
    marks = visual.points.landmarks
    order = np.argsort(marks.positions[:, 2])
    np.testing.assert_allclose(marks.positions[order], SPIRAL, rtol=0, atol=1e-9)
    assert marks.descriptors[order].argmax(axis=1).tolist() == STEPS.tolist()
    assert visual.trajectory.stamps_ns.tolist() == [10**18, 10**18 + 10**9]
    assert len(visual.points.keyframe_poses) == 2
    assert visual.lines.descriptors.shape == (20, 3, 72)
    for layer in ("lines", "described_lines", "cloud"):
        places = stored.sample(layer, 1000).reshape(-1, 3)
        assert len(places) == 40
        assert cKDTree(SPIRAL).query(places)[0].max() < 1e-9
    assert stored.attributes("georeference") == {"crs": "EPSG:32632"}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_compressed_map_opens(version):
    stored, found = Map(STORED / f"v{version}_compressed"), []
    for marks in map(stored.landmarks, stored.tile_names("points")):
        distances, steps = cKDTree(SPIRAL).query(marks.positions)
        assert distances.max() < 1e-3
        assert (marks.descriptors.argmax(axis=1) == steps[marks.descriptor_landmarks]).all()
        found += steps.tolist()
    assert sorted(found) == STEPS.tolist()


@pytest.mark.parametrize("kind", ["", "_compressed"])
@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_map_is_searched_and_stays_as_it_is(version, kind):
    stored, files = Map(STORED / f"v{version}{kind}"), sorted(STORED.rglob("*"))
    assert stored.summary()["format_version"] == version
    for name in stored.tile_names("points"):
        looks, tile = stored.landmarks(name).descriptors, stored.indexed_landmarks(name)
        queries = stored.codebook.project(looks) if kind else looks.astype(np.float32)
        rows = SearchableTile(tile, 0).neighbours(queries).rows[:, 0]
        steps = cKDTree(SPIRAL).query(tile.positions[tile.descriptor_landmarks[rows]])[1]
        assert steps.tolist() == looks.argmax(axis=1).tolist()
    assert sorted(STORED.rglob("*")) == files
