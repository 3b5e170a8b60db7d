"""Real frames of V1_01_flight, each placed alone in the survey's map."""

import json
import math

import cv2
import numpy as np
import pytest
import yaml

from support import frames_in
from vil_localizer.errors import InputError, MapError
from vil_localizer.formats import open_recording
from vil_localizer.geometry import Camera, chi2_limit, make_transform, pose_error, yaw_rotation
from vil_localizer.locating import Locator
from vil_localizer.mapping import add_lines, build_point_map, compress_map, models
from vil_localizer.messages import Descriptor


@pytest.fixture(scope="module")
def photo(room_events, room_rig, room_truth):
    """An image, its camera, and its true pose."""
    frame, camera = frames_in(room_events)[45].load(), room_rig.cameras[0]
    return frame.image, camera, room_truth.at(np.array([frame.stamp_ns]))[0] @ camera.T_imu_camera


def through_another_camera(photo, width, height, focal_px, roll_deg=0):
    image, camera, T_map_camera = photo
    K = np.array([[focal_px, 0, (width - 1) / 2], [0, focal_px, (height - 1) / 2], [0, 0, 1]])
    R = yaw_rotation(math.radians(roll_deg))  # about the optical axis
    maps = cv2.initUndistortRectifyMap(
        camera.K, camera.distortion, R.T, K, (width, height), cv2.CV_32FC1
    )
    T = T_map_camera @ make_transform(R, np.zeros(3))
    return cv2.remap(image, *maps, cv2.INTER_LINEAR), Camera(K, width, height), T


def assert_near(T_map_camera, truth, metres=0.08):
    error = pose_error(np.array(T_map_camera), truth)
    assert np.linalg.norm(error[:3]) < metres
    assert np.degrees(np.linalg.norm(error[3:])) < 25 * metres


@pytest.mark.parametrize(("map_name", "metres"), [("room_map", 0.05), ("xfeat_map", 0.4)])
@pytest.mark.parametrize(("roll_deg", "has_gravity"), [(0, False), (35, True), (180, False)])
def test_a_rolled_camera_is_placed(request, photo, map_name, metres, roll_deg, has_gravity):
    """XFeat places its keypoints less exactly, and its map has only seven keyframes."""
    image, camera, truth = through_another_camera(photo, 640, 480, 430, roll_deg)
    locator = Locator(request.getfixturevalue(map_name), camera)
    found = locator.locate(image, -9.8 * truth[2, :3] if has_gravity else None)
    assert_near(found.T_map_camera, truth, metres)


def test_the_covariance_covers_the_error(room_map, photo):
    image, camera, truth = photo
    found = Locator(room_map, camera).locate(image, -truth[2, :3])
    error = pose_error(found.T_map_camera, truth)
    assert 0.5 < error @ np.linalg.solve(found.covariance, error) < chi2_limit(6, 0.001)


@pytest.mark.parametrize("size", [(376, 240, 229), (1920, 1080, 1300)])
def test_the_resolution_may_differ_from_the_maps(room_map, photo, size):
    image, camera, truth = through_another_camera(photo, *size)
    assert_near(Locator(room_map, camera).locate(image, -truth[2, :3]).T_map_camera, truth)


def test_a_map_of_format_1_is_matched_with_its_own_keypoints(
    corner_survey, photo, tmp_path, monkeypatch
):
    monkeypatch.setitem(models._OPTIONS, "sift", Descriptor.ROOTSIFT)
    old = build_point_map([open_recording(corner_survey)], tmp_path)
    assert old.needs.descriptor is Descriptor.ROOTSIFT
    image, camera, truth = through_another_camera(photo, 640, 480, 430, roll_deg=90)
    assert_near(Locator(old, camera).locate(image).T_map_camera, truth, 0.15)


def test_a_compressed_map_keeps_its_network(xfeat_map, photo, tmp_path):
    image, camera, truth = photo
    small = compress_map(xfeat_map.path, tmp_path)
    assert small.summary()["layers"]["points"]["bytes"] < 0.1 * xfeat_map.summary()["bytes"]
    assert_near(Locator(small, camera).locate(image, -truth[2, :3]).T_map_camera, truth, 0.15)


@pytest.mark.parametrize("map_name", ["room_map", "xfeat_map"])
def test_another_building_is_not_placed(request, data, photo, map_name):
    locator, hall = (
        Locator(request.getfixturevalue(map_name), photo[1]),
        data / "euroc/MH_05_flight",
    )
    for frame in list(open_recording(hall).frames())[::300]:
        found = locator.locate(frame.load().image, -photo[2][2, :3])
        assert len(found.offered) > 0
        assert (found.T_map_camera, found.covariance, found.inliers) == (None, None, 0)


def test_the_command_answers_for_every_image_in_order(vil, room_map, photo, tmp_path):
    image, camera, truth = through_another_camera(photo, 640, 400, 400)
    lens = {"resolution": [640, 400], "intrinsics": camera.intrinsics[:4].tolist()}
    lens |= {"distortion_model": "radial-tangential", "distortion_coefficients": [0, 0, 0, 0]}
    (tmp_path / "sensor.yaml").write_text(yaml.safe_dump({"camera_model": "pinhole", **lens}))
    files = [tmp_path / name for name in ("black.png", "größe 1.jpg", "small.png")]
    for file, content in zip(files, (0 * image, image, image[:200]), strict=True):
        cv2.imencode(file.suffix, cv2.cvtColor(content, cv2.COLOR_GRAY2BGR))[1].tofile(file)
    command = "locate", room_map.path, "--calib", tmp_path / "sensor.yaml"

    printed = vil(*command, *files[:2], "--json", "--draw", tmp_path / "drawn")
    black, placed = map(json.loads, printed.splitlines())
    assert (black["image"], black["T_map_camera"]) == (str(files[0]), None)
    assert_near(placed["T_map_camera"], truth)
    assert placed["matches"] >= placed["inliers"] > 50
    pictures = [cv2.imdecode(np.fromfile(x, np.uint8), 1) for x in sorted(tmp_path.glob("drawn/*"))]
    assert [(x == (60, 220, 60)).all(axis=2).sum() > 1000 for x in pictures] == [False, True]

    line = vil(*command, files[1], "--gravity", " ".join(map(str, -truth[2, :3])))
    position = np.array(line.removeprefix(f"{files[1]}: ").split()[:3], float)
    assert math.dist(position, truth[:3, 3]) < 0.08

    errors = vil(*command, files[2], tmp_path / "gone.png", code=2).splitlines()
    assert "small.png: an image is 640x200 but the calibration is for 640x400" in errors[0]
    assert "gone.png" in errors[1]
    assert "zero vector" in vil(*command, files[1], "--gravity", "0 0 0", code=2)


def test_mistakes_are_named(room_map, photo, tmp_path):
    image, camera, _ = photo
    with pytest.raises(MapError, match="has no landmarks from images"):
        Locator(add_lines(tmp_path, np.eye(2, 3)[None]), camera)
    locator = Locator(room_map, camera)
    with pytest.raises(InputError, match="8-bit grey"):
        locator.locate(image / 255)
    for gravity in ([0, 1], [0, np.nan, 1], [0, 0, 0]):
        with pytest.raises(InputError, match="three finite numbers"):
            locator.locate(image, gravity)
