import numpy as np

from support import shifted
from vil_localizer.geometry.transforms import invert, transform_points
from vil_localizer.simulation.record import default_rig
from vil_localizer.simulation.render import Renderer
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
