import json
import re
import shutil
import subprocess
import sys
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks.bags import BagWriter
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_config, read_trajectory
from vil_localizer.messages import ImuSample

ROOT = Path(__file__).parents[2]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_localizes_the_real_flight_from_a_folder_or_a_bag(
    vil, data, room_map, room_flight, tmp_path
):
    vil("localize", room_flight, "--map", room_map.path, "-o", tmp_path / "a")
    trajectory = read_trajectory(tmp_path / "a/trajectory.tum")
    result = compare(trajectory, read_trajectory(data / "euroc/V1_01_flight"))
    covariances = np.loadtxt(tmp_path / "a/covariance.csv", delimiter=",")[:, 1:].reshape(-1, 6, 6)
    assert len(trajectory) == len(covariances) >= 60
    assert result.rmse <= 0.03
    assert result.nees(covariances).mean() < 15
    assert read_config(tmp_path / "a/config.yaml") == Config()

    # Reference poses, the container and frames from the future change nothing.
    vil("localize", data / "euroc/V1_01_flight", "--map", room_map.path, "-o", tmp_path / "b")
    with BagWriter(tmp_path / "<b>short.bag") as bag:
        for event in list(open_recording(room_flight).events())[:600]:
            if isinstance(event, ImuSample):
                bag.imu("/imu", event)
            else:
                bag.image("/camera", event.stamp_ns, event.load().image)
    vil(
        "localize",
        tmp_path / "<b>short.bag",
        "--calib",
        room_flight,
        "--map",
        room_map.path,
        "-o",
        tmp_path / "c",
    )
    whole, with_reference, short = (
        (tmp_path / run / "trajectory.tum").read_text() for run in "abc"
    )
    assert whole == with_reference
    assert whole.startswith(short)
    assert short.count("\n") > 30
    assert summary_in(tmp_path / "b")["map_error"]["rmse"] == pytest.approx(result.rmse, abs=1e-5)
    report = (tmp_path / "c/report.html").read_text()
    assert "&lt;b&gt;short.bag" in report
    assert report.count('src="') == report.count('src="data:image/') == 5
    pictures = [b64decode(data).decode() for data in re.findall('base64,([^"]*)', report)]
    assert ">time (s)</text>" in pictures[0]
    assert not re.search('href="(?!#|data:)', "".join(pictures))


def test_the_hall_is_never_found_in_the_map_of_the_room(vil, data, room_map, tmp_path):
    printed = vil("localize", data / "euroc/MH_05_flight", "--map", room_map.path, "-o", tmp_path)
    summary = summary_in(tmp_path)
    assert "not localized" in printed
    assert (tmp_path / "trajectory.tum").read_text() == ""
    assert summary["first_odometry_s"] <= 3
    assert summary["odometry_error"]["rmse"] < 0.171


def test_the_hall_is_found_in_another_recording_of_it(vil, data, tmp_path):
    vil("map", "build", data / "euroc/MH_01_survey", "-o", tmp_path / "map")
    assert (
        json.loads(vil("map", "info", tmp_path / "map", "--json"))["layers"]["points"]["count"]
        > 1000
    )
    vil("localize", data / "euroc/MH_05_flight", "--map", tmp_path / "map", "-o", tmp_path)
    summary = summary_in(tmp_path)
    assert summary["first_map_pose_s"] <= 6
    assert summary["frames_by_status"]["lost"] == 0
    assert summary["map_error"]["rmse"] <= 0.5


def test_demo_needs_no_extras(vil, tmp_path, monkeypatch):
    for module in ("gtsam", "dask", "open3d", "pycolmap", "laspy"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "Error in the map" in vil("demo", "-o", tmp_path)
    assert summary_in(tmp_path)["map_error"]["rmse"] < 0.02


def test_simulates_along_a_real_motion(vil, data, tmp_path):
    vil(
        "simulate",
        "-o",
        tmp_path,
        "--motion",
        data / "euroc/V1_02_motion",
        "--duration",
        1,
        "--stereo",
    )
    printed = vil("inspect", tmp_path)
    assert "752x480 stereo, 20 over" in printed
    assert "200.0 Hz" in printed


def test_mistakes_get_one_line_that_names_the_cause(vil, data, room_flight, tmp_path):
    broken = shutil.copytree(room_flight, tmp_path / "broken")
    image = sorted((broken / "mav0/cam0/data").iterdir())[0]
    image.write_bytes(b"")
    mistakes = {
        "no such file": ["localize", tmp_path / "gone"],
        "no IMU data": ["localize", data / "euroc/V1_01_survey"],
        "--calib": ["localize", data / "kitti_0013/drive.bag"],
        "not a map": ["localize", room_flight, "--map", room_flight],
        "did you mean 'max_tracks'": ["localize", room_flight, "--set", "max_track=9"],
        "max_tracks is '9'": ["localize", room_flight, "--set", "max_tracks=9"],
        "x y z qx qy qz qw": [
            "localize",
            room_flight,
            "--map",
            tmp_path,
            "--initial-pose",
            "1 2 3",
        ],
        image.name: ["localize", broken],
    }
    for cause, arguments in mistakes.items():
        last_line = vil(*arguments, "-o", tmp_path / "out", code=2).splitlines()[-1]
        assert last_line.startswith("error: ")
        assert cause in last_line


def test_the_shipped_settings_and_their_page_list_every_default():
    shipped, page = ROOT / "config/default.yaml", (ROOT / "docs/configuration.md").read_text()
    assert yaml.safe_load(shipped.read_text())["/**"]["ros__parameters"] == Config().model_dump()
    assert read_config(shipped) == Config()
    assert [key for key in Config.model_fields if f"`{key}`" not in page] == []


def test_localizing_imports_none_of_the_slow_libraries_that_it_does_not_need(data, tmp_path):
    script = (
        "import sys; from vil_localizer.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    )
    command = [
        sys.executable,
        "-c",
        script,
        "localize",
        data / "euroc/V1_01_flight",
        "-o",
        tmp_path,
    ]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert (tmp_path / "report.html").exists()
    assert not {"matplotlib.pyplot", "scipy.sparse", "rich", "rosbags"} & set(modules)
