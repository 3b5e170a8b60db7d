"""Online calibration, on bare points with a known rig and on a user's real tracks."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.odometry import handheld_estimates
from support import PointWorld, map_poses, odometry_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.fusion.filter import Calibration, Sensors, State
from vil_localizer.fusion.startup import checked_noise
from vil_localizer.geometry import ImuNoise, pose_error, with_error
from vil_localizer.messages import ImuSample, Tracks
from vil_localizer.simulation.record import default_rig


def test_a_handheld_realsense_starts_and_stays_in_its_room(data):
    estimates, fuser = handheld_estimates(data / "handheld", seconds=30)
    odometry, rig = odometry_poses(estimates), fuser.calibration().rig
    assert len(odometry) > 0.85 * len(estimates)
    assert np.ptp(odometry.positions, axis=0).max() < 4
    assert rig.time_offset_s == pytest.approx(-0.055, abs=0.005)
    assert 0.02 < rig.readout_s < 0.035
    assert "IMU noise" in fuser.corrections


def test_a_mount_that_is_not_known_is_found_without_a_map():
    world = PointWorld(duration_s=12)
    camera = world.rig.cameras[0]
    fuser = Fuser(replace(world.rig, cameras=(replace(camera, T_imu_camera=np.eye(4)),)), Config())
    world.run(fuser=fuser)
    refined = fuser.calibration()
    error = pose_error(camera.T_imu_camera, refined.rig.cameras[0].T_imu_camera)
    sigmas = np.append(*(refined.sigmas[f"camera-IMU {s}"] for s in ("translation", "rotation")))
    assert np.abs(error[3:]).max() < np.radians(0.7)
    assert (np.abs(error) < 3.5 * sigmas).all()


def test_a_rolling_shutter_is_measured():
    world = PointWorld(duration_s=8)

    def rolled(tracks):
        early, late = (
            world.pixels(tracks.stamp_ns + ns, sigma=0)[tracks.ids] for ns in (0, 5 * 10**6)
        )
        delays = 0.025 * (tracks.pixels[:, 1:] / 480 - 0.5)
        return replace(tracks, pixels=tracks.pixels + np.nan_to_num(late - early) * delays / 0.005)

    world.run(events=(rolled(e) if isinstance(e, Tracks) else e for e in world.events()))
    assert world.fuser.calibration().rig.readout_s == pytest.approx(0.025, abs=0.003)


def test_an_unseen_shift_of_the_mount_is_inside_the_covariance():
    world = PointWorld(duration_s=4)
    camera = world.rig.cameras[0]
    T = with_error(camera.T_imu_camera, np.array([0.03, 0, 0.04, 0, 0, 0]))
    fuser = Fuser(replace(world.rig, cameras=(replace(camera, T_imu_camera=T),)), Config())
    poses, covariances = map_poses(world.run(world.answer, fuser=fuser))
    result = compare(poses, world.truth)
    assert result.distances.min() > 0.03
    assert result.nees(covariances).max() < 22.5
    assert "camera-IMU translation" in fuser.calibration().missing_motion


def test_driving_straight_at_a_wall_raises_no_alarm_about_the_lens():
    world = PointWorld(duration_s=6, path=lambda t: np.array([shifted(0.5 * s, 0, 1.5) for s in t]))
    world.points = world.rng.uniform([5, -4, -1], [5, 4, 4], (500, 3))
    world.mapped = world.points + world.rng.normal(size=(500, 3)) * 0.005
    poses, covariances = map_poses(world.run(world.answer))
    assert (world.fuser.problem, world.fuser.corrections) == ("", {})
    assert len(poses) >= 112
    assert compare(poses, world.truth).distances.max() < 0.05
    assert compare(poses, world.truth).nees(covariances).max() < 22.5


def test_a_gyroscope_with_a_dead_band_is_not_called_stuck():
    world = PointWorld(
        duration_s=4, stereo=True, path=lambda t: np.array([shifted(0.3 * s, 0, 1.5) for s in t])
    )
    events = (
        replace(e, angular_velocity=e.angular_velocity * 0) if isinstance(e, ImuSample) else e
        for e in world.events()
    )
    assert len(odometry_poses(world.run(events=events))) > 65
    assert world.fuser.problem == ""


@pytest.mark.parametrize(("factor", "is_kept"), [(1, True), (8, True), (100, False), (0.01, False)])
def test_stated_noise_is_replaced_only_if_the_samples_rule_it_out(factor, is_kept):
    true, times = ImuNoise(), np.arange(200) / 200
    densities = np.repeat([true.gyroscope_noise_density, true.accelerometer_noise_density], 3)
    readings = np.random.default_rng(0).normal(size=(200, 6)) * densities * 200**0.5
    samples = np.column_stack([times, readings + np.sin(5 * times)[:, None]])
    stated = ImuNoise(factor * densities[0], 1e-5, factor * densities[3], 1e-3)
    used = checked_noise(stated, samples)
    assert (used == stated) == is_kept
    assert is_kept or used.accelerometer_noise_density == pytest.approx(densities[3], rel=0.3)


def test_a_lens_that_proves_far_off_in_mid_run_is_refitted_with_no_restart():
    world = PointWorld(duration_s=7, rest_s=1.5)
    stated = replace(world.rig.lead, K=world.rig.lead.K * (1 + np.diag([0.1, 0.1, 0])))
    fuser = Fuser(replace(world.rig, cameras=(stated,)), Config())
    estimates = world.run(fuser=fuser)
    odometry = odometry_poses(estimates)
    assert (fuser.counts["filters started"], fuser.counts["restarts"]) == (2, 0)
    assert [change.phase for e in estimates for change in e.changes] == ["searching"]
    assert np.diff(odometry.stamps_ns).max() < 0.06e9
    assert compare(odometry, world.truth, "se3").rmse < 0.03
    assert "intrinsics" in fuser.corrections


@pytest.mark.parametrize(("variance_share", "is_released"), [(0.9, False), (0.1, True)])
def test_a_group_is_released_only_if_the_motion_has_shown_it(variance_share, is_released):
    state = State()
    calibration = Calibration(state, Sensors(default_rig(False), Config()))
    place = state.slice(calibration.place)
    state.P[place, place] *= variance_share
    state.mean[place] = 0.15, 0, 0
    assert calibration.release_one() == is_released
