"""Views between clones, ranges and further cameras, against truth and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from support import numeric_jacobian
from vil_localizer.fusion.filter import Clones, at_their_times, with_calibration
from vil_localizer.fusion.measurements.window import observed
from vil_localizer.geometry import (
    exp_twist,
    invert,
    log_twist,
    pose_error,
    transform_points,
    with_error,
)
from vil_localizer.simulation.motion import flight_round_room
from vil_localizer.simulation.record import default_rig

PATH, TIMES = flight_round_room(0), 2 + 0.15 * np.arange(4)


def true_clones():
    rates = log_twist(PATH(TIMES + 1e-5) @ invert(PATH(TIMES - 1e-5))) / 2e-5
    return Clones([round(t * 1e9) for t in TIMES], PATH(TIMES), rates)


def test_poses_between_clones_lie_on_the_true_path():
    clones, seconds = np.array([0, 0, 1, 2, 3, 3]), np.array([-0.01, 0.04, -0.07, 0.1, 0, 0.01])
    poses, earlier, shares = true_clones().poses_at(clones, seconds)
    assert np.abs(pose_error(PATH(TIMES[clones] + seconds), poses)).max() < 1e-4
    np.testing.assert_allclose(TIMES[earlier] + 0.15 * shares, [2, 2.04, 2.08, 2.4, 2.45, 2.45])


def three_cameras():
    rig = default_rig(True)
    above = with_error(rig.lead.T_imu_camera, np.array([0.1, 0, 0.2, 0.1, 0.1, 0]))
    return replace(rig, cameras=(*rig.cameras, replace(rig.lead, T_imu_camera=above)))


def exact_observations(rig, views, delays, has_range):
    """Of one point, which a prior pins where it is."""
    clones, cameras = np.divmod(views, len(rig.cameras))
    point = transform_points(PATH(TIMES)[0] @ rig.lead.T_imu_camera, np.array([0.2, 0.1, 4.0]))
    values = np.full((len(views), 5), np.nan)
    for k, T in enumerate(PATH(TIMES[clones] + delays)):
        camera = rig.cameras[cameras[k]]
        local = transform_points(invert(T @ camera.T_imu_camera), point)
        values[k, :3] = *camera.project(local[None])[0], delays[k]
        if has_range:
            values[k, 3:] = np.linalg.norm(local), 0.02
    observations = observed(rig, np.zeros(len(views), int), views, values, 1.0)
    return observations._replace(prior_positions=point[None], prior_weights=1e7 * np.eye(3)[None])


@pytest.mark.parametrize("has_range", [False, True])
def test_late_views_and_ranges_fit_the_truth_and_have_the_right_derivatives(has_range):
    rig, clones = three_cameras(), true_clones()
    views, delays = np.array([0, 2, 4, 5, 8, 11]), np.array([0, 0.05, 0, -0.06, 0.03, -0.02])
    observations = exact_observations(rig, views, delays, has_range)
    update, rows = at_their_times(observations, rig, clones), np.arange(12 * (1 + has_range))
    assert np.abs(update.rows.residuals).max() < 0.05
    assert update.freedoms.tolist() == [12 + 6 * has_range]

    def residuals(error):
        """A shift of all clones, and one that grows with time, as an error of velocity gives."""
        twists = error[:6] + np.outer(TIMES - 2, error[6:])
        moves = exp_twist(twists)
        rates = log_twist(moves @ exp_twist(clones.rates) @ invert(moves)) + error[6:]
        shifted = Clones(clones.stamps_ns, moves @ clones.poses, rates)
        return at_their_times(observations, rig, shifted).rows.residuals[rows]

    by_error = np.hstack([np.tile(np.eye(6), (4, 1)), np.kron((TIMES - 2)[:, None], np.eye(6))])
    analytic, numeric = update.jacobian(rows)[:, 6:] @ by_error, -numeric_jacobian(residuals, 12)
    assert (np.abs(analytic - numeric).max(axis=0) < 0.02 * np.abs(numeric).max(axis=0)).all()


def test_a_range_that_is_one_sigma_long_has_a_residual_of_one():
    rig, clones = default_rig(False), true_clones()
    exact = exact_observations(rig, np.array([0]), np.zeros(1), has_range=True)
    camera = (clones.poses[0] @ rig.lead.T_imu_camera)[:3, 3]
    ray = exact.prior_positions - camera
    nearer = exact._replace(prior_positions=camera + ray * (1 - 0.02 / np.linalg.norm(ray)))
    assert at_their_times(nearer, rig, clones).squares()[0] == pytest.approx(1, abs=0.02)


def test_a_further_cameras_place_moves_its_own_views_alone():
    rig, clones, views = three_cameras(), true_clones(), np.array([0, 1, 2, 4, 5])
    observations = exact_observations(rig, views, np.zeros(5), has_range=False)
    update = with_calibration(at_their_times(observations, rig, clones), observations, rig, clones)
    for camera, columns in ((1, slice(-12, -6)), (2, slice(-6, None))):

        def residuals(error, k=camera):
            cameras = list(rig.cameras)
            cameras[k] = replace(
                cameras[k], T_imu_camera=with_error(cameras[k].T_imu_camera, error)
            )
            moved = replace(rig, cameras=tuple(cameras))
            return at_their_times(observations, moved, clones).rows.residuals[:10]

        numeric = -numeric_jacobian(residuals, 6)
        np.testing.assert_allclose(update.by_shared[:10, columns], numeric, atol=0.5)
