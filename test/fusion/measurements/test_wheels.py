from dataclasses import replace

import numpy as np
import pytest

from benchmarks.wheels import T_BASE_IMU, judged, wifibot
from support import PointWorld, blinded, numeric_jacobian, odometry_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.fusion.measurements.wheels import base_travel
from vil_localizer.geometry import exp_twist, invert, log_twist, with_error
from vil_localizer.messages import Tracks, WheelSample

T_IMU_BASE = invert(T_BASE_IMU)


def test_the_derivatives_match_finite_differences():
    first = exp_twist(np.array([0.1, -0.2, 0.9, 3, -2, 1]))
    poses = np.array([first, first @ exp_twist(np.array([0, 0.01, 0.1, 0.3, 0.02, 0]))])
    mount = exp_twist(np.array([0.02, 0.01, 1.0, 0.3, 0.1, -0.4]))
    _, by_poses, by_mount = base_travel(poses, mount)
    numeric = numeric_jacobian(
        lambda e: base_travel(exp_twist(e[:12].reshape(2, 6)) @ poses, with_error(mount, e[12:]))[
            0
        ],
        18,
    )
    np.testing.assert_allclose(np.hstack([by_poses, by_mount]), numeric, atol=0.01)


def driving(side_speed=0.0, seconds=10):
    """A steady circle, along which one camera alone has no scale."""
    rate = np.array([0, 0, 0.25, 0.4, side_speed, 0])
    start = shifted(0, -1.6, 1.2)
    return PointWorld(0, seconds, path=lambda t: start @ exp_twist(t[:, None] * rate) @ T_BASE_IMU)


def slalom(t):
    x = 0.4 * t
    places = zip(x - 2, 0.2 * np.sin(1.5 * x), np.arctan(0.3 * np.cos(1.5 * x)), strict=True)
    return np.array([shifted(x, y, 1.2, yaw) for x, y, yaw in places]) @ T_BASE_IMU


def readings(world, scale=1.0):
    stamps, bases = world.truth.stamps_ns[::4], world.truth.poses[::4] @ T_IMU_BASE
    rates = log_twist(invert(bases[:-1]) @ bases[1:]) / 0.02
    rates = rates * [0, 0, 1.3, scale, scale, 0]
    rates[:, 2:4] += world.rng.normal(0, 0.02, (len(rates), 2))
    rows = zip(stamps[1:].tolist(), rates.round(6).tolist(), strict=True)
    return [WheelSample(stamp, rate[3], rate[2], rate[4]) for stamp, rate in rows]


def run(world, wheels, dark=(0, 0), T_imu_base=T_IMU_BASE, ask=None, **settings):
    def is_dark(event):
        return dark[0] <= world.seconds(event.stamp_ns) < dark[1]

    events = [blinded(e) if isinstance(e, Tracks) and is_dark(e) else e for e in world.events()]
    fuser = Fuser(world.rig, Config(**settings))
    fuser.set_base(T_imu_base)
    events = sorted([*wheels, *events], key=lambda event: event.stamp_ns)
    return world.run(ask, events=events, fuser=fuser)


@pytest.mark.parametrize(
    ("kind", "side_speed", "offset"),
    [("differential", 0, 0), ("ackermann", 0, 0.5), ("omnidirectional", 0.3, 0)],
)
def test_one_camera_starts_at_once_and_has_scale_at_a_steady_speed(kind, side_speed, offset):
    world = PointWorld(0, 10, path=slalom) if offset else driving(side_speed)
    stated = T_IMU_BASE @ shifted(offset, yaw=0.03)
    estimates = run(world, readings(world), T_imu_base=stated, wheel_base=kind)
    odometry = odometry_poses(estimates)
    assert world.seconds(odometry.stamps_ns[0]) <= 0.3
    assert compare(odometry, world.truth, "sim3").scale == pytest.approx(1, abs=0.05)
    assert compare(odometry, world.truth, "se3").rmse < 0.08
    assert world.fuser.counts["wheel slips"] == 0


def test_a_wrong_scale_is_learned_and_a_slip_in_the_dark_is_left_out():
    world = driving(seconds=16)
    wheels = [
        replace(s, speed=3 * s.speed) if 9 < world.seconds(s.stamp_ns) < 10 else s
        for s in readings(world, scale=1.08)
    ]
    estimates = run(
        world, wheels, (8, 99), ask=lambda t: world.answer(t) if world.seconds(t) < 8 else None
    )
    stamps, errors, misleading = judged(estimates, world.truth)
    assert 4 <= world.fuser.counts["wheel slips"] <= 7
    assert stamps[-1] == world.stamps[-1]
    assert errors.max() < 0.1
    assert not misleading.any()


def test_wheels_in_the_wrong_unit_are_named_and_the_map_pose_stays_right():
    world = driving(seconds=10)
    estimates = run(world, readings(world, scale=3.6), ask=world.answer)
    stamps, _, misleading = judged(estimates, world.truth)
    assert "wheels disagree" in world.fuser.problem
    assert len(stamps) > 150
    assert not misleading.any()


def test_real_readings_bridge_fifteen_seconds_of_darkness(data):
    path, _, wheels = wifibot("wifibot_2", data)
    world = PointWorld(0, 30, path=path)

    def ask(stamp):
        return None if 10 <= world.seconds(stamp) < 25 else world.answer(stamp)

    estimates = run(world, wheels[:1550], (10, 25), ask=ask)
    stamps, errors, misleading = judged(estimates, world.truth)
    assert len(stamps) > 0.95 * len(estimates)
    assert errors.max() < 0.15
    assert not misleading.any()
