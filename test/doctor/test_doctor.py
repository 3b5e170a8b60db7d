from copy import deepcopy

import numpy as np
import pytest

import mock_robot
from mock_robot import ACCEL, GYRO, LEFT, RIGHT, MockRobot, placed, write_bag
from vil_localizer import __version__
from vil_localizer.doctor import Level
from vil_localizer.doctor.install import probe
from vil_localizer.doctor.robot import check_robot, survey_bag
from vil_localizer.doctor.robot.survey import Stream
from vil_localizer.formats import read_config
from vil_localizer.formats.calibration import read_calibration_parts
from vil_localizer.geometry import OPTICAL_AXES, make_transform
from vil_localizer.nodes import conversions
from vil_localizer.nodes.plumbing import transform_message


@pytest.fixture(scope="module")
def rows():
    return list(MockRobot(1, width=106, is_dark=True).messages(has_slam=True))


def without(name):
    return lambda rows: [row for row in rows if not row[1].endswith(name)]


def changed(topic, change):
    def apply(rows):
        rows = [(s, t, deepcopy(m) if t == topic else m) for s, t, m in rows]
        for k, (stamp_ns, _, message) in enumerate(row for row in rows if row[1] == topic):
            change(message, stamp_ns, k)
        return rows

    return apply


def delayed(topic, delay_s):
    def change(message, stamp_ns, _):
        message.header.stamp = conversions.header(stamp_ns - int(delay_s * 1e9), "").stamp

    return changed(topic, change)


def thinned(topic, keeps):
    return lambda rows: [row for row in rows if row[1] != topic or keeps(row[0] // 5_000_000)]


def mounted(T):
    def change(message, *_):
        message.transforms[1] = transform_message(T, 0, "base_link", "camera_link")

    return changed("/tf_static", change)


def without_twist(message, _, k):
    message.twist.twist.linear.x, message.pose.pose.position.x = 0.0, 0.01 * k


def with_second_parent(message, stamp_ns, _):
    message.transforms.append(transform_message(placed(), stamp_ns, "odom", "base_link"))


FAULTS = {
    "": lambda rows: rows,
    f"there is no {ACCEL}": without(ACCEL),
    "no CameraInfo": without("camera_info"),
    "no odom -> base_link": without("/tf"),
    "no TF from base_link": changed("/tf_static", lambda message, *_: message.transforms.pop(1)),
    "tilted by": mounted(make_transform(OPTICAL_AXES, np.zeros(3))),
    "several parents": changed("/tf", with_second_parent),
    "at 50 Hz": thinned(GYRO, lambda tick: tick % 4 == 0),
    "is missing": thinned(GYRO, lambda tick: tick % 10 > 2),
    "stamps stand still": changed(
        LEFT, lambda m, *_: setattr(m.header, "stamp", type(m.header.stamp)())
    ),
    "/odom is stamped 37.0 s behind": delayed("/odom", 37),
    "stamped 10.0 ms apart": delayed(RIGHT, 0.01),
    "twist stays zero": changed("/odom", without_twist),
}


def test_a_listener_that_falls_behind_does_not_blame_the_clocks(rows):
    stream = Stream()
    for k, (stamp_ns, _, message) in enumerate(row for row in rows if row[1] == GYRO):
        stream.add(message, stamp_ns + 1_000_000 + max(k - 5, 0) * 100_000_000)
    assert stream.age_s == pytest.approx(0.001)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_of_a_robot_is_named_first_with_a_remedy(fault, rows, tmp_path):
    survey = survey_bag(write_bag(tmp_path / "bag", FAULTS[fault](rows)), read_config("d435i,nav2"))
    findings = check_robot(survey, read_calibration_parts(None))
    faults = [finding for finding in findings if finding.level is not Level.OK]
    assert all(finding.remedy for finding in faults)
    assert fault in faults[0].text if fault else not faults


def test_the_command_exits_with_1_on_a_fault(rows, tmp_path, vil, capsys):
    bag = write_bag(tmp_path / "bag", rows)
    printed = vil("doctor", bag, "--no-install", "--config", "d435i", "--config", "nav2")
    assert f"baseline {mock_robot.BASELINE:.3f} m" in printed
    assert "/odom at 50 Hz" in printed
    vil("doctor", bag, "--no-install", "--config", "d435i", "--set", "wheel_topic=/wheels", code=1)
    assert vil("--version") == f"vil {__version__}\n"


def test_a_library_that_crashes_python_is_named_and_the_rest_are_still_tried(tmp_path, monkeypatch):
    (tmp_path / "crashing.py").write_text("import os; os._exit(139)")
    (tmp_path / "mismatched.py").write_text("raise ImportError('built for numpy 1')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    results = probe(["crashing", "mismatched", "absent", "json"])
    assert results["crashing"] == (False, "it crashes Python (code 139)")
    assert "built for numpy 1" in results["mismatched"][1]
    assert results["absent"] == (False, "")
    assert results["json"][0]
