import shutil

import numpy as np
import pyproj
import pytest

from benchmarks.bags import BagWriter
from support import shifted
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording
from vil_localizer.formats.recordings import write_wheels
from vil_localizer.mapping import add_lines
from vil_localizer.maps import Georeference, Map, set_georeference
from vil_localizer.messages import ImuSample, SatelliteFix, StoredFrame, WheelSample


def test_a_folders_wheels_come_in_order_and_only_to_those_who_ask(
    room_flight, room_events, tmp_path
):
    folder = shutil.copytree(room_flight, tmp_path / "flight")
    wheels = [WheelSample(e.stamp_ns + 1, 0.25, -0.5) for e in room_events[:200:10]]
    write_wheels(folder, shifted(0.1, yaw=1.0), wheels)
    recording = open_recording(folder)
    events = list(recording.all_events())
    assert [event for event in events if isinstance(event, WheelSample)] == wheels
    assert (np.diff([event.stamp_ns for event in events]) >= 0).all()
    assert {type(event) for event in recording.events()} == {ImuSample, StoredFrame}
    np.testing.assert_allclose(recording.base_mount(), shifted(0.1, yaw=1.0), atol=1e-12)
    (folder / "mav0/wheels0/sensor.yaml").unlink()
    with pytest.raises(InputError, match=r"needs a sensor\.yaml"):
        recording.all_events()


def robot_bag(path, has_tf):
    with BagWriter(path) as bag:
        if has_tf:
            bag.static_transform(10**9, "base_link", "imu", shifted(0.2, 0, 0.3))
        bag.image("/image", 10**9, np.zeros((40, 40), np.uint8))
        bag.imu("/imu", ImuSample(10**9, np.zeros(3), np.array([0, 0, 9.8])), "imu")
        bag.wheels("/odom", WheelSample(10**9, 0.5, 0.25, -0.125))
        for status in (0, -1):
            bag.write(
                "/fix",
                "sensor_msgs/NavSatFix",
                10**9,
                status=bag.make("sensor_msgs/NavSatStatus", status, 1),
                latitude=48.0,
                longitude=11.0,
                altitude=520.0,
                position_covariance=np.diag([1.0, 4, 0]).ravel(),
                position_covariance_type=2,
            )
    return path


def test_a_bags_wheels_fixes_and_base(tmp_path):
    bag = robot_bag(tmp_path / "bag", True)
    assert WheelSample not in map(type, open_recording(bag).all_events())
    recording = open_recording(bag, config=Config(wheel_topic="/odom"))
    events = list(recording.all_events())
    (fix,) = (event for event in events if isinstance(event, SatelliteFix))
    assert WheelSample(10**9, 0.5, 0.25, -0.125) in events
    assert (fix.latitude_deg, fix.altitude, fix.sigmas.tolist()) == (48, 520, [1, 2, 10])
    np.testing.assert_allclose(recording.base_mount(), shifted(-0.2, 0, -0.3), atol=1e-12)


@pytest.mark.parametrize(
    ("topic", "cause"), [("/odom", "need a TF from the IMU's frame"), ("/o", "one of /odom")]
)
def test_wheels_that_cannot_be_used_are_an_error(tmp_path, topic, cause):
    bag = robot_bag(tmp_path / "bag", False)
    with pytest.raises(InputError, match=cause):
        open_recording(bag, config=Config(wheel_topic=topic)).all_events()


@pytest.mark.parametrize(("altitude", "z"), [(None, np.nan), (500.0, 20.0)])
def test_a_fix_has_a_height_only_if_the_map_says_its_own(tmp_path, altitude, z):
    path = add_lines(tmp_path / "map", np.eye(3)[None, :2]).path
    set_georeference(path, "EPSG:32632", altitude)
    fix = Georeference(Map(path)).placed(SatelliteFix(0, 48.0, 11.0, 520.0, np.ones(3)))
    np.testing.assert_allclose(fix.position, [*pyproj.Proj("EPSG:32632")(11.0, 48.0), z])
