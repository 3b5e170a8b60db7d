"""The filter's algebra, against finite differences and dense textbook forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import logm, null_space

from support import numeric_jacobian, shifted
from vil_localizer.config import Config
from vil_localizer.fusion.filter import Filter, corrected
from vil_localizer.fusion.filter.kalman import compress
from vil_localizer.fusion.filter.propagation import InertialState, pose_in_the_past
from vil_localizer.fusion.filter.sensors import Sensors
from vil_localizer.fusion.filter.views import at_their_times
from vil_localizer.geometry import bearing_axes
from vil_localizer.geometry.point_update import PointUpdate
from vil_localizer.geometry.rotations import exp_twist, log_rotation
from vil_localizer.geometry.transforms import invert, pose_error, transform_points
from vil_localizer.geometry.triangulation import Observations
from vil_localizer.simulation.motion import START_NS, flight_round_room, measure
from vil_localizer.simulation.record import default_rig

END_NS = START_NS + 10**9


def flight(noise=None, seed=0):
    path, sensors = flight_round_room(0), Sensors(default_rig(True), Config())
    motion = measure(path, 1.0, noise, seed)
    for sample in motion.imu:
        sensors.imu.add(sample)
    velocity = np.diff(path(np.array([-1e-4, 1e-4]))[:, :3, 3], axis=0)[0] / 2e-4
    return (
        sensors,
        motion,
        InertialState(START_NS, motion.poses.poses[0], velocity, np.zeros(3), np.zeros(3)),
    )


def error_between(state, reference):
    D = state.T_world_imu @ invert(reference.T_world_imu)
    velocity = state.velocity - D[:3, :3] @ reference.velocity
    biases = state.gyro_bias - reference.gyro_bias, state.accel_bias - reference.accel_bias
    return np.concatenate([log_rotation(D[:3, :3]), np.real(logm(D))[:3, 3], velocity, *biases])


def test_dead_reckoning_follows_the_true_path_both_ways():
    sensors, motion, start = flight()
    end = sensors.propagate(start, END_NS).state
    np.testing.assert_allclose(end.T_world_imu, motion.poses.poses[-1], atol=1e-4)
    back = pose_in_the_past(end, sensors.imu.between(END_NS, START_NS), START_NS, 9.81)
    np.testing.assert_allclose(back, start.T_world_imu, atol=1e-6)


def test_transition_matches_finite_differences():
    sensors, _, start = flight()
    step = sensors.propagate(start, END_NS)
    numeric = numeric_jacobian(
        lambda e: error_between(sensors.propagate(corrected(start, e), END_NS).state, step.state),
        15,
        1e-5,
    )
    np.testing.assert_allclose(step.transition, numeric, atol=0.02)


def test_process_noise_matches_sampled_noise():
    sensors, motion, start = flight()
    exact = sensors.propagate(start, END_NS)
    rng = np.random.default_rng(0)
    noise = sensors.rig.imu_noise
    errors = []
    white = (
        np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) * 200**0.5
    )
    walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) / 200**0.5
    for _ in range(200):
        noisy = Sensors(sensors.rig, sensors.config)
        draws = rng.normal(size=(2, len(motion.imu), 6))
        for sample, extra in zip(
            motion.imu, draws[0] * white + np.cumsum(draws[1] * walk, axis=0), strict=True
        ):
            noisy.imu.add(
                replace(
                    sample,
                    angular_velocity=sample.angular_velocity + extra[:3],
                    acceleration=sample.acceleration + extra[3:],
                )
            )
        errors.append(error_between(noisy.propagate(start, END_NS).state, exact.state)[:9])
    np.testing.assert_allclose(
        np.std(errors, axis=0), np.sqrt(exact.noise.diagonal()[:9]), rtol=0.2
    )


def seen_point(prior_weight, place=(0.2, 0.1, 4.0)):
    """One point, seen by both cameras of four clones, with the exact pixels."""
    rig, clones = default_rig(True), flight_round_room(0)(np.arange(4) * 0.3)
    views = rig.camera_poses(clones)
    point = transform_points(views[0], np.array(place))
    local = np.array([transform_points(invert(T), point) for T in views])
    bearings = local / np.linalg.norm(local, axis=1, keepdims=True)
    observations = Observations(
        np.array([0, 8]),
        np.arange(8),
        bearings,
        458 * bearing_axes(bearings)[:, :2],
        point[None],
        prior_weight * np.eye(3)[None],
    )
    return rig, clones, observations


def seen_at(observations, rays):
    bearings = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    weights = observations.weights
    weights = weights - weights @ bearings[:, :, None] * bearings[:, None]
    return observations._replace(bearings=bearings, weights=weights)


def dense(update):
    H = update.jacobian(np.arange(len(update.offsets)))
    free = null_space(update.rows.by_point.T).T
    return free @ H, free @ update.rows.residuals


def test_point_information_is_the_curvature_of_the_refitted_cost():
    rig, clones, observations = seen_point(50.0)
    information, _ = PointUpdate.linearize(observations, rig, clones).information(np.ones(1))
    for step in np.random.default_rng(0).normal(size=(5, 30)) * 1e-3:
        moves = exp_twist(step.reshape(-1, 6))
        moved = observations._replace(
            prior_positions=transform_points(moves[0], observations.prior_positions)
        )
        cost = PointUpdate.linearize(moved, rig, moves[1:] @ clones).squares()[0]
        np.testing.assert_allclose(step @ information @ step, cost, rtol=0.03)


def test_no_measurement_can_observe_the_world_frame():
    rig, clones, observations = seen_point(50.0)
    wrong = exp_twist(np.random.default_rng(0).normal(size=(4, 6)) * 0.01) @ clones
    information, _ = PointUpdate.linearize(observations, rig, wrong).information(np.ones(1))
    assert np.abs(information @ np.tile(np.eye(6), (5, 1))).max() < 1e-9 * information.max()


def test_gate_compression_and_update_match_the_dense_filter():
    sensors, _, start = flight()
    _, clones, observations = seen_point(50.0)
    filter_, rng = Filter(sensors, start, 1e-5 * np.eye(15)), np.random.default_rng(0)
    for k in range(4):
        filter_.propagate(START_NS + k * 3 * 10**8)
        filter_.clone_pose(k)
    filter_.set_anchor(np.eye(4), 0)
    filter_.clones.poses = clones
    noisy = observations.bearings + rng.normal(size=(8, 3)) / 458
    update, state = filter_.linearize(seen_at(observations, noisy)), filter_.state
    state.held.clear()
    (H, residual), P = dense(update), state.P.copy()
    H_full = np.zeros((len(H), len(P)))
    H_full[:, filter_.view_columns] = H
    S = H_full @ P @ H_full.T + np.eye(len(H))
    chi2 = filter_.gated_misfits(update)[0] * update.freedoms[0]
    np.testing.assert_allclose(chi2, residual @ np.linalg.solve(S, residual), rtol=1e-6)

    R, rotated = compress(*update.information(np.ones(1)))
    np.testing.assert_allclose(R.T @ R, H.T @ H, atol=1e-3)
    np.testing.assert_allclose(R.T @ rotated, H.T @ residual, atol=1e-4)

    gain = P @ H_full.T @ np.linalg.inv(S)
    expected = corrected(filter_.motion, gain @ residual)
    filter_.update_views(*update.information(np.ones(1)))
    np.testing.assert_allclose(filter_.state.P, P - gain @ H_full @ P, atol=1e-6)
    np.testing.assert_allclose(filter_.motion.T_world_imu, expected.T_world_imu, atol=1e-7)


def test_map_pose_covariance_matches_finite_differences():
    sensors, _, start = flight()
    filter_ = Filter(sensors, start, np.eye(15))
    root = np.random.default_rng(0).normal(size=(len(filter_.state),) * 2)
    filter_.anchor.value, filter_.state.P = shifted(3, -2, 1, yaw=0.7), root @ root.T
    filter_.propagate(START_NS + 10**8)
    T, covariance = filter_.map_pose()

    def moved(error):
        state = sensors.propagate(
            filter_.motion,
            filter_.motion.stamp_ns
            + round(1e4 + error[filter_.state.slice(filter_.calibration.clock)][0] * 1e9),
        ).state
        anchor = exp_twist(error[filter_.state.slice(filter_.anchor)]) @ filter_.anchor.value
        return pose_error(invert(anchor) @ corrected(state, error).T_world_imu, T)

    J = numeric_jacobian(moved, len(filter_.state))
    np.testing.assert_allclose(covariance, J @ filter_.state.P @ J.T, rtol=0.01, atol=0.05)


@pytest.mark.parametrize(
    ("lens", "place"),
    [({}, (0.2, 0.1, 4.0)), ({"model": "ds", "distortion": np.array([-0.2, 0.55])}, (4, 1, -0.3))],
)
def test_the_derivatives_by_the_calibration_match_finite_differences(lens, place):
    sensors, _, start = flight()
    cameras = tuple(replace(camera, **lens) for camera in sensors.rig.cameras)
    sensors.rig = replace(sensors.rig, cameras=cameras, readout_s=0.03)
    filter_, (_, _, observations) = Filter(sensors, start, np.eye(15)), seen_point(1e7, place)
    for k in range(4):
        filter_.propagate(START_NS + k * 3 * 10**8)
        filter_.clone_pose(START_NS + k * 3 * 10**8)
    calibration, cameras = filter_.calibration, sensors.rig.cameras
    pixels = [cameras[k % 2].project(observations.bearings[k, None]) for k in range(8)]
    ends = np.cumsum([each.size for each in calibration.of_views])

    def residuals(error):
        steps = dict(zip(calibration.of_views, np.split(error, ends[:-1]), strict=True))
        rig = calibration.rig_with({p: p.value + steps.get(p, 0) for p in calibration.parameters})
        seen = np.vstack([rig.cameras[k % 2].to_bearings(pixels[k]) for k in range(8)])
        return at_their_times(seen_at(observations, seen), rig, filter_.clones).rows.residuals

    analytic = filter_.linearize(observations).by_shared[:16]
    numeric = -numeric_jacobian(residuals, ends[-1], 1e-3)[:16]
    assert (np.abs(analytic - numeric).max(axis=0) < 0.06 * np.abs(numeric).max(axis=0)).all()


def test_the_derivative_by_the_accelerometers_scale_matches_finite_differences():
    sensors, _, start = flight()
    filter_ = Filter(sensors, start, np.zeros((15, 15)))
    for k in range(1, 21):
        filter_.propagate(START_NS + k * 5 * 10**7)

    def moved(error):
        rig = replace(sensors.rig, accelerometer_scale=tuple(1 + error))
        return error_between(sensors.motion.propagate(start, END_NS, rig).state, filter_.motion)

    numeric = numeric_jacobian(moved, 3)
    covariance = filter_.state.covariance(filter_.inertial, filter_.calibration.scale)
    np.testing.assert_allclose(covariance[:15, 15:] / covariance[15, 15], numeric, atol=0.02)
