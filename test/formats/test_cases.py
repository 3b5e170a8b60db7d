"""Files in the shapes that users of other tools have reported, each with its right value."""

import runpy
from dataclasses import replace

import cv2
import numpy as np
import pytest

from support import frames_in, map_poses, samples_in
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_calibration, read_cloud, read_trajectory
from vil_localizer.formats.calibration import write_kalibr
from vil_localizer.fusion.filter import Sensors
from vil_localizer.fusion.filter.calibration import Calibration
from vil_localizer.fusion.filter.state import State
from vil_localizer.geometry import ImuNoise
from vil_localizer.pipeline import Pipeline


@pytest.mark.parametrize(
    ("name", "model", "miss_px"),
    [
        ("rational.yaml", "radtan", 0.001),
        ("vins.yaml", "radtan", 0.001),
        ("orbslam3.yaml", "radtan", 0.001),
        ("kalibr_imucam_chain.yaml", "radtan", 0.001),
        ("three_cameras.yaml:cam2", "radtan", 0.001),
        ("basalt.json", "ds", 3),
        ("ds.yaml", "ds", 3),
        ("eucm.yaml", "eucm", 3),
        ("omni.yaml", "omni", 30),
        ("fov.yaml", "fov", 30),
    ],
)
def test_each_calibration_is_eurocs_camera(vil, cases, room_rig, name, model, miss_px):
    rig, truth = read_calibration(cases / "calibration" / name), room_rig.cameras[0]
    rays = np.mgrid[-0.6:0.6:7j, -0.4:0.4:5j, 1:2].reshape(3, -1).T
    pixels = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), truth.K, truth.distortion)[0][:, 0]
    (camera,) = rig.cameras
    assert np.abs(camera.project(rays) - pixels).max() < miss_px
    mount_error = 0.02 if name == "basalt.json" else 1e-6  # it is another calibration
    np.testing.assert_allclose(camera.T_imu_camera, truth.T_imu_camera, atol=mount_error)
    noises = {
        "kalibr_imucam_chain.yaml": ImuNoise(0.0012, 0.0002, 0.05, 0.008),
        "vins.yaml": ImuNoise(0.01, 0.0001, 0.1, 0.001),
    }
    assert rig.imu_noise == noises.get(name, ImuNoise())
    assert f"({model}); sees up to 5" in vil("inspect", cases / "calibration" / name)


def test_inspect_names_the_chosen_camera_and_the_imus_file(vil, cases):
    folder = cases / "calibration"
    text = vil("inspect", folder / "three_cameras.yaml", "--set", "image_topic=/cam2/image_raw")
    assert "cam2, for /cam2/image_raw" in text
    assert "at -0.022 -0.065 0.010 m" in text
    assert "kalibr_imu_chain.yaml" in vil("inspect", folder / "kalibr_imucam_chain.yaml")
    assert "0.0012 rad/s/√Hz" in vil("inspect", folder / "kalibr_imu_chain.yaml")
    assert "must come from TF" in vil("inspect", folder / "vins_cam.yaml")


@pytest.mark.parametrize("kind", ["cam2", "nv12", "nv21", "zero_stamps", "reindexed"])
def test_each_odd_bag_equals_the_clip(cases, room_flight, room_events, room_rig, tmp_path, kind):
    for sensor, rows in (("cam0", 4), ("imu0", 60)):
        source, folder = room_flight / "mav0" / sensor, tmp_path / "mav0" / sensor
        folder.mkdir(parents=True)
        (folder / "data").symlink_to(source / "data")
        lines = (source / "data.csv").read_text().splitlines()
        (folder / "data.csv").write_text("\n".join(lines[:rows]))
    write_bag = runpy.run_path(str(cases.parent / "tools/write_bag.py"))["write_bag"]
    name = "three_cameras.yaml" if kind == "cam2" else "rational.yaml"
    config = Config(image_topic="/cam2/image_raw" * (kind == "cam2"))
    bag = open_recording(
        write_bag(tmp_path, tmp_path / "#1", kind), cases / "calibration" / name, config
    )
    events, mount = list(bag.events()), bag.calibration().cameras[0].T_imu_camera
    np.testing.assert_allclose(mount, room_rig.cameras[0].T_imu_camera, atol=1e-6)
    for frame, truth in zip(frames_in(events), frames_in(room_events)[:3], strict=True):
        assert frame.stamp_ns == truth.stamp_ns
        assert np.array_equal(frame.load_image(), truth.load_image())
    assert [s.stamp_ns for s in samples_in(events)] == [
        s.stamp_ns for s in samples_in(room_events)[:59]
    ]


@pytest.mark.parametrize(
    "name",
    ["pandas_index.csv", "scanner.csv", "two_scans.pts", "points3D.txt", "one_normal_field.pcd"],
)
def test_each_cloud_of_the_box(vil, cases, name):
    points = read_cloud(cases / "clouds" / name)
    assert len(points) == 432
    np.testing.assert_allclose(
        [points.min(0), points.max(0)], [[0.75, 1.75, 0.5], [3.75, 4.75, 3.5]]
    )
    assert "x 0.750 to 3.750, y 1.750 to 4.750" in vil("inspect", cases / "clouds" / name)


@pytest.mark.parametrize(
    ("name", "count", "side"),
    [("padded.pcd", 2000, 3), ("mixed_types.ply", 200, 10), ("feet.laz", 200, 10)],
)
def test_each_cloud_that_fills_a_cube(cases, name, count, side):
    points = read_cloud(cases / "clouds" / name)
    assert len(points) == count
    assert 0 <= points.min() <= points.min(0).max() < 0.05 * side
    assert 0.85 * side < points.max(0).min() <= points.max() <= side


def test_utm_text_keeps_its_millimetres(cases):
    y = read_cloud(cases / "clouds/utm_text.pcd")[:, 1]
    assert (len(y), y.min(), y.max()) == (432, 5412347.428, 5412350.428)


def test_the_trajectories(cases, room_truth):
    read = read_trajectory(cases / "trajectories/nanoseconds_xyzw.txt")
    assert np.array_equal(read.stamps_ns, room_truth.stamps_ns)
    np.testing.assert_allclose(read.poses, room_truth.poses, atol=1e-6)
    with pytest.raises(InputError, match="no stamps; put them"):
        read_trajectory(cases / "trajectories/kitti.txt")


def test_a_rough_lens_of_one_term_localizes_with_its_written_sigmas(
    cases, room_events, room_map, room_truth, tmp_path
):
    rig = read_calibration(cases / "calibration/fov.yaml")
    write_kalibr(tmp_path / "a.yaml", replace(rig, sigmas={"intrinsics": (9, 9, 9, 9, 0.1)}))
    stated = read_calibration(tmp_path / "a.yaml")
    assert Calibration(State(), Sensors(stated, Config())).lenses[0].prior.shape == (5, 5)
    poses = map_poses(list(Pipeline(rig, room_map).run(room_events[:500])))[0]
    assert len(poses) > 20
    assert compare(poses, room_truth).rmse < 0.03


def test_a_camera_cut_out_of_a_chain_keeps_its_number(cases, room_rig, tmp_path):
    text = (cases / "calibration/three_cameras.yaml").read_text()
    (tmp_path / "a.yaml").write_text(text[text.index("cam2:") :])
    (camera,) = read_calibration(tmp_path / "a.yaml").cameras
    np.testing.assert_allclose(camera.T_imu_camera, room_rig.cameras[0].T_imu_camera, atol=1e-6)
