"""Rigs beyond one or two cameras and an IMU. Each new sensor here is all the code that it takes."""

from dataclasses import replace

import numpy as np

from support import PointWorld, map_poses, odometry_poses, shifted
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.fusion import Fuser
from vil_localizer.fusion.filter import InertialState, Propagation, propagate
from vil_localizer.geometry import exp_twist, skew, with_error
from vil_localizer.messages import Sightings, Tracks, joined
from vil_localizer.pipeline import Pipeline


def with_tracks(world, change):
    return (change(e) if isinstance(e, Tracks) else e for e in world.events())


def steady_drive():
    """One camera cannot find the scale of this."""
    return PointWorld(duration_s=5, path=lambda t: np.array([shifted(0, 0.5 * s, 1.5) for s in t]))


def test_a_third_camera_with_stamps_of_its_own_carries_the_pose_while_the_others_are_dark():
    world = PointWorld(duration_s=9, stereo=True)
    backward = world.rig.lead.T_imu_camera @ exp_twist(np.array([0, np.pi, 0, 0, 0, 0]))
    rear = replace(world.rig.lead, T_imu_camera=with_error(backward, np.eye(6)[0] * -0.2))
    world.rig = replace(world.rig, cameras=(*world.rig.cameras, rear))

    def with_rear(tracks):
        pixels = world.pixels(tracks.stamp_ns - 20_000_000, 2)
        behind = Sightings.of_camera(2, 10**6 + np.arange(len(pixels)), pixels, -20_000_000)
        if world.seconds(tracks.stamp_ns) > 2:
            tracks = Tracks(tracks.stamp_ns)
        return replace(tracks, sightings=joined([tracks.all_sightings(), behind]))

    estimates = world.run(events=with_tracks(world, with_rear))
    odometry = odometry_poses(estimates)
    assert len(odometry) > 165
    assert compare(odometry, world.truth, "se3").rmse < 0.02
    assert abs(estimates[-1].odometry.time_offset_s) < 0.002  # it would take up an unknown delay
    assert world.fuser.corrections == {}
    assert len(world.fuser.calibration().sigmas) == 10


def test_ranges_give_one_camera_its_scale_at_once():
    world = steady_drive()

    def with_depth(tracks):
        seen = tracks.all_sightings()
        T = world.truth.at(np.array([tracks.stamp_ns]))[0] @ world.rig.lead.T_imu_camera
        ranges = np.linalg.norm(world.points[seen.ids] - T[:3, 3], axis=1)
        sigmas = 0.002 * ranges**2
        measured = np.column_stack([ranges + sigmas * world.rng.normal(size=len(seen)), sigmas])
        return replace(tracks, sightings=replace(seen, ranges=measured))

    estimates = world.run(events=with_tracks(world, with_depth))
    odometry = odometry_poses(estimates)
    assert world.seconds(odometry.stamps_ns[0]) < 0.5
    assert estimates[-1].odometry.scale_sigma == 0
    assert compare(odometry, world.truth, "se3").rmse < 0.02


class ConstantVelocity:
    """The gyroscope's bias stands for minus the turning rate, and both rates walk."""

    span_ns = 0, 2**62

    def propagate(self, state, end_ns, rig) -> Propagation:
        densities = np.array([0.0, 0.5, 0.3, 0.0])
        step = propagate(state, np.zeros((1, 7)), max(end_ns, state.stamp_ns), 0.0, densities)
        step.transition[:9, 12:] = 0.0
        return replace(step, state=replace(step.state, accel_bias=np.zeros(3)))

    def twist_rate(self, state):
        w = state.T_world_imu[:3, :3] @ -state.gyro_bias
        return np.concatenate([w, state.velocity + skew(state.T_world_imu[:3, 3]) @ w])

    def pose_before(self, state, past_ns):
        seconds = (past_ns - state.stamp_ns) / 1e9
        return exp_twist(seconds * self.twist_rate(state)) @ state.T_world_imu

    def state_at_rest(self, start_ns, end_ns, rig):
        return InertialState(end_ns, np.eye(4), *np.zeros((3, 3)))


def test_another_motion_model_runs_the_filter_with_no_imu():
    world = PointWorld(duration_s=6, stereo=True, rest_s=1.0)
    fuser = Fuser(world.rig, Config())
    fuser._sensors.motion = ConstantVelocity()
    frames = (event for event in world.events() if isinstance(event, Tracks))
    odometry = odometry_poses(world.run(events=frames, fuser=fuser))
    assert len(odometry) > 105
    assert compare(odometry, world.truth, "se3").rmse < 0.05


def test_the_pipeline_takes_a_rig_with_more_cameras_than_send_images(
    room_events, room_rig, room_map, room_truth
):
    places = (with_error(room_rig.lead.T_imu_camera, k * np.eye(6)[1] / 10) for k in range(3))
    cameras = tuple(replace(room_rig.lead, T_imu_camera=T) for T in places)
    poses, _ = map_poses(Pipeline(replace(room_rig, cameras=cameras), room_map).run(room_events))
    assert len(poses) >= 84
    assert compare(poses, room_truth).rmse < 0.02


def test_sightings_alone_are_enough_and_those_of_unknown_cameras_are_counted():
    world = PointWorld(duration_s=2, stereo=True)

    def as_table(tracks):
        seen = joined(
            [tracks.all_sightings(), Sightings.of_camera(2, np.array([7]), np.ones((1, 2)))]
        )
        table = Sightings(ids=seen.ids, cameras=seen.cameras, pixels=seen.pixels)
        return Tracks(tracks.stamp_ns, sightings=table)

    estimates = world.run(events=with_tracks(world, as_table))
    assert len(odometry_poses(estimates)) > 28
    assert world.fuser.counts["sightings of cameras not in use"] == len(world.stamps)
