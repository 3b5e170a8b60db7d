from dataclasses import replace

import numpy as np
import pytest

from support import shifted
from vil_localizer.formats import open_recording
from vil_localizer.geometry import invert, make_transform, transform_points, yaw_rotation
from vil_localizer.messages import ImuSample
from vil_localizer.simulation import simulate
from vil_localizer.simulation.record import default_rig
from vil_localizer.simulation.render import Renderer, shutter_shares
from vil_localizer.simulation.scene import Panel

CAMERA = default_rig(False).cameras[0]


def square(centre, side, grey):
    across, up = np.array([0, side, 0.0]), np.array([0, 0, side])
    return Panel(centre - (across + up) / 2, across, up, np.full((8, 8), grey, np.uint8))


def render(panels, turning=(0, 0, 0)):
    return Renderer(panels, np.random.default_rng(0)).render(
        CAMERA, shifted(), np.array(turning, float)
    )


def test_a_near_panel_hides_a_far_one_where_the_camera_model_says():
    centre = np.array([2.0, 1.2, 0.6])
    image = render(
        [square(centre, 0.1, 255), square(np.array([5.0, 0, 0]), 40, 0), square(2 * centre, 0.1, 0)]
    )
    local = transform_points(invert(CAMERA.T_imu_camera), centre)
    drawn = np.argwhere(image > 80).mean(axis=0)[::-1]
    np.testing.assert_allclose(drawn, CAMERA.to_pixels(local[None, :2] / local[2])[0], atol=0.4)


def test_turning_blurs_and_the_sensor_is_noisy():
    panels = [square(np.array([2.0, 0, 0]), 0.5, 0)]
    still, turning = render(panels).astype(float), render(panels, (0, 0, 4)).astype(float)
    assert np.abs(np.diff(turning[240])).max() < 0.6 * np.abs(np.diff(still[240])).max()
    assert 1.5 < still[:50].std() < 2.5


def test_a_rolling_shutter_takes_each_row_from_its_own_pose():
    def pose(share):  # a slide and a turn during the readout
        return make_transform(yaw_rotation(0.1 * share), np.array([0, 0.3 * share, 0]))

    poses = np.array([pose(share) for share in shutter_shares(CAMERA)])
    for centre in np.array([[2.0, 0.5, 0.7], [2.0, 0, 0], [2.0, -0.4, -0.8]]):
        panels = [square(centre, 0.1, 255), square(np.array([5.0, 0, 0]), 40, 0)]
        image = Renderer(panels, np.random.default_rng(0)).render(CAMERA, poses, np.zeros(3))
        drawn = np.argwhere(image > 80).mean(axis=0)[::-1]
        T_map_camera = pose(drawn[1] / CAMERA.height - 0.5) @ CAMERA.T_imu_camera
        local = transform_points(invert(T_map_camera), centre)
        np.testing.assert_allclose(drawn, CAMERA.to_pixels(local[None, :2] / local[2])[0], atol=0.5)


def test_a_rendered_folder_has_and_states_the_rigs_clock_shutter_and_scale(tmp_path):
    plain = default_rig(False)
    rig = replace(plain, time_offset_s=0.03, readout_s=0.02, accelerometer_scale=(1.02, 0.99, 1.0))
    for name, each in (("plain", plain), ("other", rig)):
        simulate(tmp_path / name, duration_s=0.5, rate_hz=2, rig=each)
    first, second = (open_recording(tmp_path / name) for name in ("plain", "other"))
    read = second.calibration()
    assert (read.time_offset_s, read.readout_s) == pytest.approx((0.03, 0.02))
    assert read.accelerometer_scale == pytest.approx(rig.accelerometer_scale)
    true, felt = (next(e for e in r.events() if isinstance(e, ImuSample)) for r in (first, second))
    np.testing.assert_allclose(felt.acceleration * rig.accelerometer_scale, true.acceleration)
