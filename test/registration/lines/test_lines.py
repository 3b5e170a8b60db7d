import json

import numpy as np
import pytest

from benchmarks.common import first_pose, rough_start
from vil_localizer.formats import read_lines
from vil_localizer.fusion.measurements.lines import line_observations
from vil_localizer.geometry import Camera, Rig
from vil_localizer.geometry.point_update import PointUpdate
from vil_localizer.geometry.segments import project
from vil_localizer.mapping import add_lines
from vil_localizer.messages import LineMatches, MapLines


def localize(vil, data, folder, metres, seed, mirror=1):
    flight = data / "euroc/V1_01_flight"
    add_lines(folder / "map", read_lines(data / "euroc/V1_lines.txt") * [mirror, 1, 1])
    vil(
        "localize",
        flight,
        "--map",
        folder / "map",
        "-o",
        folder,
        *rough_start(first_pose(flight), seed, metres, 3),
    )
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(("seed", "metres"), [(0, 0.2), (1, 1.5), (2, 3.0)])
def test_the_real_flight_is_found_in_the_scanned_lines(vil, data, tmp_path, seed, metres):
    summary = localize(vil, data, tmp_path, metres, seed)
    assert summary["frames_by_status"]["localized"] >= 40
    assert summary["map_error"]["rmse"] <= 0.04
    assert "The last view that it recognized" in (tmp_path / "report.html").read_text()


def test_the_mirrored_lines_give_no_pose(vil, data, tmp_path):
    summary = localize(vil, data, tmp_path, 0.2, 0, mirror=-1)
    assert summary["frames_by_status"]["localized"] == 0


def test_parallel_lines_say_nothing_along_themselves():
    ends = np.random.default_rng(0).uniform([-1, -1, 3], [1, 0, 6], (8, 1, 3)) + np.array(
        [[0, 0, 0], [0, 1, 0]]
    )
    lines = LineMatches(
        project(ends, np.eye(4)), MapLines(np.arange(8), ends, np.tile(1e-4 * np.eye(3), (8, 1, 1)))
    )
    observations = line_observations(lines, np.ones(8), 0, np.eye(4), np.eye(4), 450.0)
    update = PointUpdate.linearize(observations, Rig((Camera(np.eye(3), 2, 2),)), np.eye(4)[None])
    across, along, ahead = update.information(np.ones(16))[0].diagonal()[9:]
    assert along < 1e-6 * min(across, ahead)
