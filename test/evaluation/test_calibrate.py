"""`vil calibrate`, on rendered data with a known rig and on a real flight."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import yaml

from benchmarks.bags import BagWriter
from benchmarks.slam_bags import distances_to_surfaces
from support import assert_same_rig
from vil_localizer.evaluation import calibrate, compare
from vil_localizer.formats import open_recording, read_calibration, read_trajectory
from vil_localizer.geometry import ImuNoise, Trajectory, pose_error, with_error
from vil_localizer.mapping import build_point_map
from vil_localizer.messages import ImuSample
from vil_localizer.simulation import simulate
from vil_localizer.simulation.motion import flight_round_room, measure
from vil_localizer.simulation.record import default_rig, record
from vil_localizer.simulation.scene import room

TRUE = replace(
    default_rig(False), time_offset_s=0.06, readout_s=0.025, accelerometer_scale=(1.02, 0.98, 1.01)
)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """The stated clock, shutter, mount, lens, scale and noise are all wrong."""
    folder, camera = tmp_path_factory.mktemp("faulty") / "flight", TRUE.cameras[0]
    camera = replace(
        camera.with_intrinsics(camera.intrinsics * [1.03, 1.03, 1.01, 1, 1, 1]),
        T_imu_camera=with_error(camera.T_imu_camera, np.array([0.01, 0, 0.01, 0.04, -0.05, 0.03])),
    )
    stated = replace(
        default_rig(False), cameras=(camera,), imu_noise=ImuNoise(2e-4, 2e-5, 0.2, 0.1)
    )
    motion = measure(flight_round_room(4), 12, TRUE.imu_noise, 4)
    record(folder, room(0), TRUE, motion, 4, 10, stated=stated)
    return folder


def test_each_written_value_is_within_three_of_its_sigmas(vil, faulty, tmp_path):
    path = tmp_path / "camchain-imucam.yaml"
    printed = vil("calibrate", faulty, "-o", path)
    rig, sigmas = read_calibration(path), yaml.safe_load(path.read_text())["cam0"]["sigmas"]
    camera, true = rig.cameras[0], TRUE.cameras[0]
    mount = pose_error(camera.T_imu_camera, true.T_imu_camera)
    errors_and_limits = {
        "timeshift_cam_imu": (rig.time_offset_s - TRUE.time_offset_s, 0.003),
        "line_delay": ((rig.readout_s - TRUE.readout_s) / 480, 0.005 / 480),
        "T_cam_imu_translation": (mount[:3], 0.04),
        "T_cam_imu_rotation": (mount[3:], 0.015),
        "intrinsics": ((camera.intrinsics - true.intrinsics)[:4], 5),
        "distortion_coeffs": ((camera.intrinsics - true.intrinsics)[4:], 0.02),
        "accelerometers_M": (np.subtract(rig.accelerometer_scale, TRUE.accelerometer_scale), 0.03),
    }
    assert sigmas.keys() == errors_and_limits.keys()
    for key, (error, largest_sigma) in errors_and_limits.items():
        assert (np.abs(error) < 3 * np.array(sigmas[key])).all(), key
        assert np.max(sigmas[key]) < largest_sigma, key
    assert rig.imu_noise.accelerometer_noise_density < 0.005
    assert printed.count("corrected: ") >= 4
    assert "not checked; missing motion: turn briskly" in printed


def test_a_map_without_poses_is_built_with_the_refined_calibration(faulty, tmp_path):
    build_point_map([open_recording(faulty)], tmp_path / "map", use_poses=False)
    truth = read_trajectory(faulty)
    truth = Trajectory(truth.stamps_ns - 60_000_000, truth.poses)
    result = compare(read_trajectory(tmp_path / "map/trajectory.tum"), truth, "sim3")
    assert len(result.rows) > 100
    assert result.rmse < 0.015
    assert abs(result.scale - 1) < 0.04


def test_a_map_with_poses_is_too(faulty, tmp_path):
    truth = read_trajectory(faulty)
    part = Trajectory(truth.stamps_ns[:600], truth.poses[:600])
    landmarks = build_point_map([open_recording(faulty)], tmp_path, part).sample("points", 3000)
    assert np.median(distances_to_surfaces(landmarks, room(0))) < 0.03


def test_a_bag_with_camera_info_alone_gets_its_mount(vil, room_events, room_rig, tmp_path):
    with BagWriter(tmp_path / "bag") as bag:
        bag.camera_info("/cam/camera_info", room_events[0].stamp_ns, "optical", room_rig.cameras[0])
        for event in room_events:
            if isinstance(event, ImuSample):
                bag.imu("/imu", event, "imu")
            else:
                bag.image("/cam/image_raw", event.stamp_ns, event.load_image())
    assert "found" in vil("calibrate", tmp_path / "bag", "-o", tmp_path / "found.yaml")
    rig = open_recording(tmp_path / "bag", tmp_path / "found.yaml").calibration()
    error = pose_error(rig.cameras[0].T_imu_camera, room_rig.cameras[0].T_imu_camera)
    assert np.linalg.norm(error[3:]) < np.radians(1)
    sigmas = np.array(rig.sigmas["camera-IMU translation"])
    assert (np.abs(error[:3]) < 3 * sigmas).all()
    assert sigmas.max() < 0.05
    assert rig.image_topics == ("/cam/image_raw",)


def test_a_folder_with_no_mount_gets_the_same_from_python_and_in_the_file(
    room_flight, room_rig, tmp_path
):
    lens = yaml.safe_load((room_flight / "mav0/cam0/sensor.yaml").read_text())
    del lens["T_BS"]
    folder = shutil.copytree(room_flight, tmp_path / "flight")
    (folder / "mav0/cam0/sensor.yaml").write_text(yaml.safe_dump(lens))
    rig = calibrate(open_recording(folder, may_lack_mount=True), tmp_path / "found.yaml").rig
    assert_same_rig(rig, read_calibration(tmp_path / "found.yaml"))
    error = pose_error(rig.cameras[0].T_imu_camera, room_rig.cameras[0].T_imu_camera)
    assert np.linalg.norm(error[3:]) < np.radians(1)


def test_a_rig_at_rest_gives_no_file_and_keeps_the_old_one(vil, tmp_path):
    simulate(tmp_path / "rest", duration_s=2, rest_s=5, rate_hz=10)
    lens = yaml.safe_load((tmp_path / "rest/mav0/cam0/sensor.yaml").read_text())
    del lens["T_BS"]
    (path := tmp_path / "lens.yaml").write_text(before := yaml.safe_dump(lens))
    printed = vil("calibrate", tmp_path / "rest", "--calib", path, "-o", path, code=2)
    assert "turn it about all three axes. No calibration is written" in printed
    assert path.read_text() == before
    assert "is a folder" in vil("calibrate", tmp_path / "rest", "-o", tmp_path, code=2)
