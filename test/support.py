"""Helpers that several test modules share."""

from dataclasses import replace

import numpy as np

from vil_localizer.config import Config
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import Trajectory
from vil_localizer.geometry.transforms import invert, make_transform, transform_points, yaw_rotation
from vil_localizer.messages import GnssFix, ImuSample, Matches, PointMatches, Tracks, WheelSample
from vil_localizer.simulation.motion import flight_round_room, measure
from vil_localizer.simulation.record import default_rig, frame_stamps
from vil_localizer.solvers import PoseSolver


def numeric_jacobian(function, size, step=1e-6):
    columns = [(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)]
    return np.stack(columns, axis=-1)


def map_poses(estimates):
    located = [e for e in estimates if e.T_map_imu is not None]
    stamps = np.array([e.stamp_ns for e in located])
    return Trajectory(stamps, np.array([e.T_map_imu for e in located])), np.array(
        [e.covariance for e in located]
    )


def odometry_poses(estimates):
    moving = [e for e in estimates if e.odometry]
    return Trajectory(
        np.array([e.stamp_ns for e in moving]), np.array([e.odometry.T_odom_imu for e in moving])
    )


def shifted(x=0.0, y=0.0, z=0.0, yaw=0.0):
    return make_transform(yaw_rotation(yaw), np.array([x, y, z]))


class PointWorld:
    """A flight among bare points, which feeds the fuser with no images involved."""

    def __init__(self, seed=0, duration_s=8.0, stereo=False, rest_s=0.0, path=None):
        self.rng, self.rig = np.random.default_rng(seed), default_rig(stereo)
        self.motion = measure(
            path or flight_round_room(seed, rest_s), duration_s, self.rig.imu_noise, seed
        )
        directions = self.rng.normal(size=(900, 3)) * [1, 1, 0.5]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self.points = directions * self.rng.uniform(4, 7, (900, 1)) + [0, 0, 1.5]
        self.mapped = self.points + self.rng.normal(size=self.points.shape) * 0.005
        self.stamps = frame_stamps(self.motion, 20.0)
        self.truth = self.motion.poses

    def seconds(self, stamp_ns):
        return (stamp_ns - self.stamps[0]) / 1e9

    def pixels(self, stamp_ns, camera_index=0, sigma=0.25):
        camera = self.rig.cameras[camera_index]
        T_map_camera = self.truth.at(np.array([stamp_ns]))[0] @ camera.T_imu_camera
        local = transform_points(invert(T_map_camera), self.points)
        normalized = local[:, :2] / local[:, 2:]
        seen = (local[:, 2] > 0) & (np.abs(normalized) < [0.85, 0.5]).all(axis=1)
        noisy = camera.to_pixels(normalized) + sigma * self.rng.normal(size=normalized.shape)
        return np.where(seen[:, None], noisy, np.nan)

    def events(self):
        frames = {}
        for k, stamp in enumerate(self.stamps.tolist()):
            left = self.pixels(stamp)
            right = self.pixels(stamp, 1) if len(self.rig.cameras) > 1 else left * np.nan
            ids = np.flatnonzero(np.isfinite(left[:, 0]))
            frames[stamp] = Tracks(stamp, k % 9 == 0, ids, left[ids], right[ids])
        for sample in self.motion.imu:
            yield sample
            if sample.stamp_ns in frames:
                yield frames[sample.stamp_ns]

    def answer(self, stamp_ns, T_map_world=None, count=60):
        """What the solver says of true matches, in a map that may be placed elsewhere."""
        pixels = self.pixels(stamp_ns, sigma=0.4)
        ids = np.flatnonzero(np.isfinite(pixels[:, 0]))[:count]
        positions = transform_points(
            np.eye(4) if T_map_world is None else T_map_world, self.mapped[ids]
        )
        covariances = np.tile(0.005**2 * np.eye(3), (len(ids), 1, 1))
        track_ids = np.where(ids % 2 == 0, ids, -1)
        points = PointMatches(
            pixels[ids], np.ones(len(ids)), track_ids, ids, positions, covariances
        )
        solver = PoseSolver(self.rig, Config())
        return solver.solve(Matches(stamp_ns, points, map_sigma=np.zeros(2)))

    def run(self, ask=None, delay_s=0.0, events=None, fuser=None):
        """`ask` turns a keyframe's stamp into a map answer, or None."""
        self.fuser, estimates, pending = fuser or Fuser(self.rig, Config()), [], []
        for event in self.events() if events is None else events:
            while pending and event.stamp_ns - pending[0].stamp_ns >= delay_s * 1e9:
                self.fuser.on_answer(pending.pop(0))
            inputs = {
                ImuSample: self.fuser.on_imu,
                Tracks: self.fuser.on_tracks,
                WheelSample: self.fuser.on_wheels,
                GnssFix: self.fuser.on_fix,
            }
            new = inputs[type(event)](event) or []
            self.prediction = next((e.prediction for e in new if e.prediction), None)
            asked = [ask(e.stamp_ns) for e in new if e.prediction and ask]
            pending += [answer for answer in asked if answer is not None]
            estimates += new
        return estimates


def blinded(tracks):
    return replace(Tracks(tracks.stamp_ns), is_keyframe=tracks.is_keyframe)


def assert_same_rig(rig, other):
    for a, b in zip(rig.cameras, other.cameras, strict=True):
        assert (a.width, a.height, a.model) == (b.width, b.height, b.model)
        np.testing.assert_allclose(a.view_bounds, b.view_bounds, atol=1e-6)
        np.testing.assert_allclose(a.T_imu_camera, b.T_imu_camera, atol=1e-6)


def samples_in(events):
    return [event for event in events if isinstance(event, ImuSample)]


def frames_in(events):
    return [event for event in events if not isinstance(event, ImuSample)]


def statuses(estimates):
    """The sequence of statuses, without repeats."""
    values = [e.status for e in estimates]
    return [s for s, before in zip(values, [None, *values], strict=False) if s is not before]
