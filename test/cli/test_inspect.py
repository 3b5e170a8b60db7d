"""`vil inspect`, and a whole run on the YQ5 rig."""

import json
import shutil

import pytest
import yaml

from benchmarks.bags import BagWriter
from vil_localizer.formats import read_calibration, write_tum
from vil_localizer.messages import ImuSample
from vil_localizer.simulation.motion import flight_round_room, measure
from vil_localizer.simulation.record import frame_stamps, render_frames
from vil_localizer.simulation.scene import room


def test_reports_rates_gaps_units_and_a_fitting_calibration(vil, room_flight, tmp_path):
    table = shutil.copytree(room_flight, tmp_path / "flight") / "mav0/imu0/data.csv"
    lines = table.read_text().splitlines()
    lines[-150:] = [line.rpartition(",")[0] + ",-3.0" for line in lines[-150:]]
    table.write_text("\n".join([*lines[:700], *lines[720:800], *lines[799:]]))
    text = vil("inspect", tmp_path / "flight")
    for fact in (
        "at 20.0 Hz",
        "1 gap(s), the longest 0.105 s",
        "1 repeated",
        "m/s²",
        "accelerometer's z axis did not change in the last 151",
        "fits the motion",
    ):
        assert fact in text
    assert "problem" not in text


def test_names_an_inverted_extrinsic_and_a_wrong_size(vil, room_flight, room_rig, tmp_path):
    camera = room_rig.cameras[0]
    lens = {"K": camera.K.tolist(), "D": camera.distortion.tolist(), "width": 752, "height": 480}
    (tmp_path / "a.yaml").write_text(
        yaml.safe_dump(lens | {"T_cam_imu": camera.T_imu_camera.tolist()})
    )
    assert "is inverted" in vil("inspect", room_flight, "--calib", tmp_path / "a.yaml")
    assert "is inverted" in vil(
        "localize", room_flight, "--calib", tmp_path / "a.yaml", "-o", tmp_path
    )
    assert "752x480 but the calibration is for 1280x1024" in vil(
        "inspect", room_flight, "--calib", "yq5"
    )


def test_a_bag_rendered_for_the_yq5_rig(vil, data, tmp_path):
    rig = read_calibration(data / "yq_calibration")
    motion = measure(flight_round_room(3), 2.0, rig.imu_noise, 3)
    frames = render_frames(
        room(0, motion.poses.positions), rig, motion, frame_stamps(motion, 10), 3
    )
    with BagWriter(tmp_path / "yq5.bag") as bag:
        for event in sorted([*motion.imu, *frames], key=lambda event: event.stamp_ns):
            if isinstance(event, ImuSample):
                bag.imu("/any/name", event)
                continue
            for side, image in (("left", event.image), ("right", event.right_image)):
                bag.jpeg(f"/pointgrey/{side}/image_raw/compressed", event.stamp_ns, image)
    write_tum(tmp_path / "groundtruth.tum", motion.poses)
    vil("localize", tmp_path / "yq5.bag", "--calib", "yq5", "-o", tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["frames_by_status"]["odometry only"] >= 13
    assert summary["odometry_error"]["rmse"] < 0.02


def test_an_imu_that_ends_early_is_reported_with_all_the_frames_it_cost(vil, room_flight, tmp_path):
    table = shutil.copytree(room_flight, tmp_path / "flight") / "mav0/imu0/data.csv"
    table.write_text("\n".join(table.read_text().splitlines()[:225]))
    assert "69 images lie before or after all IMU samples" in vil("inspect", tmp_path / "flight")
    assert "frames without IMU: 69" in vil("localize", tmp_path / "flight", "-o", tmp_path / "out")


def test_a_refused_run_names_its_cause_and_keeps_earlier_results(
    vil, room_flight, room_rig, tmp_path
):
    camera, output = room_rig.cameras[0], tmp_path / "out"
    lens = {"K": camera.K.tolist(), "D": camera.distortion.tolist(), "width": 752, "height": 480}
    lens["T_imu_cam"] = camera.T_imu_camera.tolist()
    output.mkdir()
    for name in ("trajectory.tum", "summary.json"):
        (output / name).write_text("earlier")
    for mistake, cause in (
        ({"width": 640}, "the calibration is for 640x480"),
        ({"timeshift_cam_imu": 5.6}, "time shift is 5.6 s; is it in seconds?"),
    ):
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(lens | mistake))
        assert cause in vil(
            "localize", room_flight, "--calib", tmp_path / "a.yaml", "-o", output, code=2
        )
    assert [file.read_text() for file in output.iterdir()] == ["earlier"] * 2


@pytest.mark.parametrize(
    ("name", "text", "facts"),
    [
        ("a.csv", "i,Z [mm],Y [mm],X [mm]\n9,3,2,1\n", ["cloud", "columns 4, 3, 2", "0.001 m"]),
        ("a.pts", "1\n1 2 3\n1\n4 5 6\n", ["PTS, with 2 scan(s)", "x 1.000 to 4.000"]),
        ("a.txt", "1403715285162142976 1 2 3 0 0 0.6 0.8\n", ["nanoseconds", "as xyzw"]),
        ("a.txt", "1 0 0 0 0 1 0 0 0 0 1 0\n", ["trajectory", "KITTI"]),
        (
            "a.csv",
            "0,0,9.8,0,0,0,1403715285162142976\n",
            ["IMU", "column 7", "columns 4, 5, 6, in rad/s"],
        ),
        (
            "a.csv",
            "t,qx,qy,qz,qw,ax,ay,az,wx,wy,wz\n1,0,0,0,1,0,0,9.8,0,0,0\n",
            ["IMU table", "columns 9, 10, 11"],
        ),
        ("a.csv", "1,0,0,9.8,0,0,1\n", ["IMU table", "columns 5, 6, 7, in rad/s"]),
        ("a.csv", "time,file,exposure\n1,a.png,5\n", ["image table", "column 2 (file)"]),
        ("a.csv", "yaw rate,speed,time\n0,1,2\n", ["wheel table", "columns 2, 1"]),
        ("a.csv", "a.png,1403715285162142976\n", ["image table", "column 2, in nanoseconds"]),
        ("lines.txt", "0 0 0 3 4 0\n", ["3D lines", "5.00 m"]),
    ],
)
def test_shows_how_a_file_was_understood(vil, tmp_path, name, text, facts):
    (tmp_path / name).write_text(text)
    printed = vil("inspect", tmp_path / name)
    assert [fact for fact in facts if fact not in printed] == []
