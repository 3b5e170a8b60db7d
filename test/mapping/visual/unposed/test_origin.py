import numpy as np

from support import shifted
from vil_localizer.geometry import OPTICAL_AXES, invert, make_transform
from vil_localizer.mapping.passes import TrackedRecording
from vil_localizer.mapping.visual.unposed.origin import origin_anchor, origins_from
from vil_localizer.messages import Tracks, WheelSample

T_BASE_IMU = make_transform(OPTICAL_AXES, np.array([0.2, 0.03, 0.45]))


def test_wheels_lead_the_origin_back_to_the_floor_below_the_start():
    """The first keyframe comes a second late, on a circle of 2 m; the base is 0.1 m high."""
    wheels = [WheelSample(k * 20_000_000, 0.6, 0.3) for k in range(60)]
    tracked = TrackedRecording([Tracks(0), *wheels], invert(T_BASE_IMU))
    T_floor_imu = shifted(2 * np.sin(0.3), 2 - 2 * np.cos(0.3), 0.1, yaw=0.3) @ T_BASE_IMU
    T_odom_imu = shifted(4, -1, 2, yaw=1.5) @ T_floor_imu
    anchor = origin_anchor(T_odom_imu @ origins_from(tracked, [10**9], 0.0, 0.1)[0])
    np.testing.assert_allclose(anchor @ T_odom_imu, T_floor_imu, atol=1e-4)


def test_with_no_base_the_odometrys_origin_stays():
    origins = origins_from(TrackedRecording([Tracks(0)], None), [10**9], 0.0, 0.0)
    np.testing.assert_array_equal(origin_anchor(origins[0]), np.eye(4))
