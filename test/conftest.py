import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tools.fetch_test_weights import WEIGHTS
from vil_localizer._process import use_one_thread
from vil_localizer.cli import main
from vil_localizer.formats import open_recording, read_cloud, read_trajectory
from vil_localizer.mapping import add_cloud, add_model, build_point_map

use_one_thread()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("VIL_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "euroc").is_dir():
        reason = f"the real recordings are not in {folder}; set VIL_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def cases(data):
    """Small files in the shapes that users of other tools have reported."""
    if not (folder := data.parent / "cases").is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{folder} is missing")
    return folder


@pytest.fixture(scope="session")
def room_map(data, tmp_path_factory):
    survey = open_recording(data / "euroc/V1_01_survey")
    return build_point_map([survey], tmp_path_factory.mktemp("maps") / "room")


@pytest.fixture(scope="session")
def xfeat_file():
    if not WEIGHTS.is_file():
        reason = "XFeat's weights are missing; run tools/fetch_test_weights.py"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return WEIGHTS


@pytest.fixture(scope="session")
def corner_survey(data, tmp_path_factory):
    """The few keyframes of V1_01_survey that see what V1_01_flight does."""
    whole, folder = data / "euroc/V1_01_survey/mav0", tmp_path_factory.mktemp("corner") / "mav0"
    for camera in ("cam0", "cam1"):
        (folder / camera).mkdir(parents=True)
        for name in ("data", "sensor.yaml"):
            (folder / camera / name).symlink_to(whole / camera / name)
        header, *rows = (whole / camera / "data.csv").read_text().splitlines(keepends=True)
        kept = [rows[k] for k in (12, 13, 14, 34, 35, 46, 47)]
        (folder / camera / "data.csv").write_text("".join([header, *kept]))
    (folder / "state_groundtruth_estimate0").symlink_to(whole / "state_groundtruth_estimate0")
    return folder.parent


@pytest.fixture(scope="session")
def xfeat_map(corner_survey, xfeat_file, tmp_path_factory):
    """The model is forgotten once it is built, so whatever uses the map has only the map."""
    folder = tmp_path_factory.mktemp("xfeat")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(folder))
        model = add_model(xfeat_file)
        built = build_point_map([open_recording(corner_survey)], folder / "map", features="xfeat")
    model.unlink()
    return built


@pytest.fixture(scope="session")
def kitti_map(data, tmp_path_factory):
    return add_cloud(
        tmp_path_factory.mktemp("maps") / "kitti", read_cloud(data / "kitti_0013/cloud.ply")
    )


@pytest.fixture(scope="session")
def room_flight(data, tmp_path_factory):
    """V1_01_flight with no reference poses."""
    folder = tmp_path_factory.mktemp("flight") / "mav0"
    for sensor in ("cam0", "imu0"):
        shutil.copytree(
            data / "euroc/V1_01_flight/mav0" / sensor,
            folder / sensor,
            copy_function=shutil.copyfile,
        )
    return folder.parent


@pytest.fixture(scope="session")
def room_events(room_flight):
    return list(open_recording(room_flight).events())


@pytest.fixture(scope="session")
def room_rig(room_flight):
    return open_recording(room_flight).calibration()


@pytest.fixture(scope="session")
def room_truth(data):
    return read_trajectory(data / "euroc/V1_01_flight")


@pytest.fixture
def vil(capsys):
    """Runs the command in this process, checks its exit code, and returns what it printed."""

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return printed.err if code else printed.out

    return run
