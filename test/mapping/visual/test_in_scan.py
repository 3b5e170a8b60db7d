import json

import numpy as np

from vil_localizer.evaluation import compare
from vil_localizer.formats import read_lines, read_trajectory
from vil_localizer.mapping import add_lines
from vil_localizer.maps import Map


def test_a_recording_with_no_poses_is_mapped_in_the_frame_of_the_scan(vil, data, tmp_path):
    flight, site = data / "euroc/V1_01_flight", tmp_path / "site"
    add_lines(site, read_lines(data / "euroc/V1_lines.txt"))
    vil("map", "build", flight, "--no-poses", "-o", site)
    result = compare(read_trajectory(site / "trajectory.tum"), read_trajectory(flight))
    assert result.rmse < 0.05
    assert Map(site).count("lines") == 891
    assert Map(site).attributes("points")["map_sigma"][0] > 0.01
    vil("localize", flight, "--map", site, "-o", tmp_path / "run")
    assert json.loads((tmp_path / "run/summary.json").read_text())["first_map_pose_s"] < 1.0


def test_a_scan_of_somewhere_else_is_left_as_it_was(vil, data, tmp_path):
    add_lines(tmp_path, np.random.default_rng(0).uniform(0, 2, (30, 2, 3)))
    before = (tmp_path / "map.json").read_text()
    flight = data / "euroc/V1_01_flight"
    assert "--initial-pose" in vil("map", "build", flight, "--no-poses", "-o", tmp_path, code=2)
    assert (tmp_path / "map.json").read_text() == before
