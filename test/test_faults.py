"""The real room flight, with the faults of real sensors put into it."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from support import frames_in, map_poses, odometry_poses, samples_in
from vil_localizer.errors import InputError
from vil_localizer.evaluation import compare
from vil_localizer.geometry.transforms import invert, pose_error, with_error
from vil_localizer.messages import ImuSample, Status
from vil_localizer.pipeline import Pipeline


@pytest.fixture(scope="module")
def run(room_rig, room_map):
    def run(events, rig=room_rig):
        pipeline = Pipeline(rig, room_map)
        return list(pipeline.run(events)), pipeline.fuser

    return run


@pytest.fixture(scope="module")
def between(room_events):
    start_ns = frames_in(room_events)[0].stamp_ns
    return lambda event, first_s, last_s: first_s <= (event.stamp_ns - start_ns) / 1e9 < last_s


def moved(event, seconds):
    return replace(event, stamp_ns=event.stamp_ns + round(seconds * 1e9))


def assert_right(estimates, truth, frames, largest=0.2):
    poses, covariances = map_poses(estimates)
    result = compare(poses, truth)
    assert len(poses) >= frames
    assert estimates[-1].status is Status.LOCALIZED
    assert result.distances.max() < largest
    assert result.nees(covariances).max() < 40


def test_stray_repeated_and_late_imu_samples_are_counted_and_change_nothing(run, room_events):
    events = []
    extras = {
        200: [1e6],
        300: [0.4, 0.405, 0.41],
        400: [-1e6],
        500: [0.0],
        600: [-0.2],
        700: [-5, 5],
    }
    samples = samples_in(room_events)
    after = {samples[k]: [moved(samples[k], s) for s in shifts] for k, shifts in extras.items()}
    after[samples[800]] = [replace(moved(samples[800], 1e-3), acceleration=np.full(3, np.nan))]
    for event in room_events:
        events += [event, *after.get(event, [])]
    (estimates, fuser), (clean, _) = run(events), run(room_events)
    assert np.array_equal(map_poses(estimates)[0].poses, map_poses(clean)[0].poses)
    causes = "with stray stamps", "out of order", "not finite"
    assert [fuser.counts[f"IMU samples {cause}"] for cause in causes] == [7, 2, 1]


def test_stray_and_repeated_image_stamps_cost_only_those_frames(run, room_events, room_truth):
    frames = frames_in(room_events)
    shifts = {
        frames[20]: 1e6,
        frames[35]: 0.6,
        frames[50]: -1e6,
        frames[65]: -0.05,
        frames[75]: -0.3,
    }
    estimates, fuser = run([moved(event, shifts.get(event, 0)) for event in room_events])
    assert len(estimates) + fuser.counts["frames out of order"] == 90
    assert len(estimates) >= 84
    assert_right(estimates, room_truth, 75)


@pytest.mark.parametrize(("is_imu", "seconds"), [(True, 0.3), (False, 1.0)])
def test_a_gap_in_either_sensor_is_survived(run, room_events, room_truth, between, is_imu, seconds):
    kept = [
        e
        for e in room_events
        if not (isinstance(e, ImuSample) == is_imu and between(e, 2, 2 + seconds))
    ]
    assert_right(run(kept)[0], room_truth, 55)


@pytest.mark.parametrize("noise", [0, 4])
def test_a_covered_lens_is_survived(run, room_events, room_truth, between, noise):
    rng = np.random.default_rng(0)

    def covered(frame):
        return replace(frame, load_image=lambda: rng.integers(0, noise + 1, (480, 752), np.uint8))

    events = [
        covered(e) if between(e, 1.5, 3) and not isinstance(e, ImuSample) else e
        for e in room_events
    ]
    estimates, _ = run(events)
    assert_right(estimates, room_truth, 45)
    assert len(odometry_poses(estimates)) >= 80


def test_a_looping_bag_starts_afresh(run, room_events, room_truth):
    estimates, fuser = run(room_events * 2)
    assert len(estimates) == 180
    assert Status.LOST not in {estimate.status for estimate in estimates}
    assert fuser.counts["restarts"] == 1
    assert_right(estimates[90:], room_truth, 75)


@pytest.mark.parametrize("dark_s", [0, 0.5])
def test_a_robot_carried_elsewhere_gives_no_stale_pose_and_is_found(
    run, room_events, room_truth, between, dark_s
):
    """The flight's start follows its end, 1.4 m away, with no sign of it in the stamps or the
    IMU.
    """
    lap_s = (room_events[-1].stamp_ns - room_events[0].stamp_ns) / 1e9 + 0.005
    dark = np.zeros((480, 752), np.uint8)
    again = [
        replace(e, load_image=lambda: dark)
        if not isinstance(e, ImuSample) and between(e, 0, dark_s)
        else e
        for e in room_events
    ]
    estimates, _ = run([moved(event, -lap_s) for event in room_events] + again)
    seeing = [estimate for estimate in estimates if between(estimate, dark_s, 99)]
    assert estimates[89].status is Status.LOCALIZED
    assert seeing[0].status is Status.LOST
    assert_right(seeing, room_truth, len(seeing) - 40)


def test_an_inverted_extrinsic_is_named_and_mended(run, room_events, room_rig, room_truth):
    camera = replace(room_rig.cameras[0], T_imu_camera=invert(room_rig.cameras[0].T_imu_camera))
    estimates, fuser = run(room_events, replace(room_rig, cameras=(camera,)))
    assert "is inverted" in fuser.problem
    assert_right(estimates, room_truth, 50)


def test_a_gyroscope_in_degrees_is_named(run, room_events):
    events = [
        replace(e, angular_velocity=np.degrees(e.angular_velocity))
        if isinstance(e, ImuSample)
        else e
        for e in room_events
    ]
    estimates, fuser = run(events)
    assert "must be rad/s" in fuser.problem
    assert Status.LOCALIZED not in {estimate.status for estimate in estimates}


@pytest.mark.parametrize("fault", ["zeros", "stuck"])
def test_a_dead_imu_gives_no_pose_that_is_far_off(run, room_events, room_truth, between, fault):
    last = [sample for sample in samples_in(room_events) if between(sample, 0, 2)][-1]
    dead = last if fault == "stuck" else ImuSample(0, np.zeros(3), np.zeros(3))
    events = [
        replace(dead, stamp_ns=e.stamp_ns) if isinstance(e, ImuSample) and between(e, 2, 9) else e
        for e in room_events
    ]
    assert compare(map_poses(run(events)[0])[0], room_truth).distances.max() < 0.25


def with_imu(events, change):
    return [change(event) if isinstance(event, ImuSample) else event for event in events]


def with_images(events, change):
    return [event if isinstance(event, ImuSample) else change(event) for event in events]


def test_a_dropout_of_the_accelerometer_alone_is_bridged(run, room_events, room_truth, between):
    estimates, fuser = run(
        with_imu(
            room_events,
            lambda e: replace(e, acceleration=e.acceleration * (not between(e, 2, 2.2))),
        )
    )
    assert fuser.counts["IMU samples without acceleration"] == 40
    assert_right(estimates, room_truth, 80)


def test_a_gyroscope_glitch_ends_in_a_restart_and_a_right_pose(
    run, room_events, room_truth, between
):
    def spiked(sample):
        spike = np.array([0, 34.0, 0]) * between(sample, 0.81, 0.815)
        return replace(sample, angular_velocity=sample.angular_velocity + spike)

    estimates, fuser = run(with_imu(room_events, spiked))
    assert fuser.counts["restarts"] == 1
    assert_right(estimates[50:], room_truth, 35)


def test_a_clock_that_is_set_back_a_little_starts_afresh(run, room_events, room_truth, between):
    estimates, fuser = run([moved(e, 0.5 * between(e, -9, 2)) for e in room_events])
    assert (fuser.counts["restarts"], fuser.problem) == (1, "")
    assert_right(estimates[-45:], room_truth, 30)


def test_a_repeated_or_late_block_of_imu_samples_is_no_step_of_the_clock(run, room_events):
    samples = samples_in(room_events)
    repeated, late = samples[300:360], samples[600:640]
    after, events = {samples[360]: repeated, samples[650]: late}, []
    for event in room_events:
        events += [] if event in late else [event, *after.get(event, [])]
    counts = run(events)[1].counts
    assert (counts["IMU samples out of order"], counts["restarts"]) == (100, 0)


def test_a_frozen_camera_on_a_moving_robot_is_not_taken_for_rest(run, room_events, between):
    frozen = frames_in(room_events)[0].load_image
    estimates, _ = run(with_images(room_events, lambda frame: replace(frame, load_image=frozen)))
    assert not any(estimate.odometry for estimate in estimates)


@pytest.mark.parametrize("mistake", ["focal length", "no distortion", "rectified images"])
def test_a_wrong_lens_is_named_and_mended(run, room_events, room_rig, room_truth, mistake):
    camera, events = room_rig.cameras[0], room_events
    K, D = camera.K, camera.distortion
    if mistake == "focal length":
        camera = replace(camera, K=K * (1 + np.diag([0.1, 0.1, 0])))
    elif mistake == "no distortion":
        camera = replace(camera, distortion=0 * D)
    else:
        events = with_images(
            events, lambda f: replace(f, load_image=lambda: cv2.undistort(f.load_image(), K, D))
        )
    estimates, fuser = run(events, replace(room_rig, cameras=(camera,)))
    assert "another focal length or distortion" in fuser.problem
    assert_right(estimates, room_truth, 65)
    assert compare(map_poses(estimates)[0], room_truth).distances[-20:].max() < 0.05


@pytest.mark.parametrize("ratio", [0.5, 0.9])
def test_resized_images_are_named_and_mended(run, room_events, room_rig, room_truth, ratio):
    size = round(752 * ratio), round(480 * ratio)
    camera = replace(room_rig.cameras[0], width=size[0], height=size[1])

    def resized(frame):
        image = cv2.resize(frame.load_image(), size, interpolation=cv2.INTER_AREA)
        return replace(frame, load_image=lambda: image)

    estimates, fuser = run(with_images(room_events, resized), replace(room_rig, cameras=(camera,)))
    assert "for images of another size" in fuser.problem
    assert_right(estimates, room_truth, 78, 0.3)


@pytest.mark.parametrize("late_s", [0.07, -0.15])
def test_a_wrong_clock_mount_and_noise_together_are_mended(
    run, room_events, room_rig, room_truth, late_s
):
    true = room_rig.cameras[0].T_imu_camera
    camera = replace(
        room_rig.cameras[0], T_imu_camera=with_error(true, np.r_[0, 0, 0, 0.06, 0.08, 0])
    )
    noise = replace(
        room_rig.imu_noise, accelerometer_noise_density=0.2, gyroscope_noise_density=2e-6
    )
    events = sorted(with_imu(room_events, lambda e: moved(e, -late_s)), key=lambda e: e.stamp_ns)
    estimates, fuser = run(events, replace(room_rig, cameras=(camera,), imu_noise=noise))
    rig = fuser.calibration().rig
    assert {"clock offset", "camera-IMU rotation", "IMU noise"} <= fuser.corrections.keys()
    assert rig.time_offset_s == pytest.approx(-late_s, abs=0.003)
    assert np.linalg.norm(pose_error(rig.cameras[0].T_imu_camera, true)[3:]) < np.radians(1)
    assert_right(estimates, room_truth, 65)


@pytest.mark.parametrize(
    ("turn", "has_map"), [((0, 0.05, 0.02), False), ((0.019, 0.045, 0.018), True)]
)
def test_a_turned_mount_is_not_blamed_on_the_lens(room_events, room_rig, room_map, turn, has_map):
    camera = room_rig.cameras[0]
    turned = with_error(camera.T_imu_camera, np.r_[0, 0, 0, turn])
    rig = replace(room_rig, cameras=(replace(camera, T_imu_camera=turned),))
    pipeline = Pipeline(rig, room_map if has_map else None)
    list(pipeline.run(room_events))
    assert list(pipeline.fuser.corrections) == ["camera-IMU rotation"]


@pytest.mark.parametrize("sigmas", [{}, {"camera-IMU translation": (0.02, 0.02, 0.04)}])
def test_an_exact_calibration_is_left_alone(run, room_events, room_rig, sigmas):
    _, fuser = run(room_events, replace(room_rig, sigmas=sigmas))
    assert (fuser.corrections, fuser.problem, fuser.counts["restarts"]) == ({}, "", 0)


def test_repeated_images_still_get_poses(run, room_events, room_truth):
    frames = frames_in(room_events)
    stale = {frames[k]: frames[k - 1].load_image for k in range(2, 90, 3)}
    events = with_images(room_events, lambda f: replace(f, load_image=stale.get(f, f.load_image)))
    assert_right(run(events)[0], room_truth, 80, 0.04)


@pytest.mark.parametrize(("axis", "name"), [(2, "gyroscope's z"), (4, "accelerometer's y")])
def test_a_stuck_axis_is_named_at_once(run, room_events, room_truth, between, axis, name):
    def stuck(sample):
        values = np.append(sample.angular_velocity, sample.acceleration)
        values[axis] *= not between(sample, 2, 9)
        return ImuSample(sample.stamp_ns, values[:3], values[3:])

    estimates, fuser = run(with_imu(room_events, stuck))
    assert name in fuser.problem
    assert fuser.corrections == {}
    assert not any(e.odometry for e in estimates if between(e, 2.15, 9))
    assert compare(map_poses(estimates)[0], room_truth).distances.max() < 0.05


def test_a_negated_accelerometer_is_named(run, room_events):
    estimates, fuser = run(
        with_imu(room_events, lambda e: replace(e, acceleration=-e.acceleration))
    )
    assert "must point up (REP 145)" in fuser.problem
    assert Status.LOCALIZED not in {estimate.status for estimate in estimates}


def test_a_damaged_image_is_skipped_but_many_in_a_row_are_an_error(
    run, room_events, room_truth, between, caplog
):
    def fail():
        raise InputError("/camera: not an image")

    def damaged_until(seconds):
        return with_images(
            room_events, lambda f: replace(f, load_image=fail) if between(f, 1.99, seconds) else f
        )

    estimates, fuser = run(damaged_until(2.01))
    assert fuser.counts["frames unreadable"] == 1
    assert "/camera: not an image (stamp 14037" in caplog.text
    assert_right(estimates, room_truth, 80)
    with pytest.raises(InputError, match="not an image"):
        run(damaged_until(3))
