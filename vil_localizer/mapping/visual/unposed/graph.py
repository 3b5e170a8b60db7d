"""The pose graph, and the inertial factors that make it a visual-inertial bundle adjustment."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...._base import NS_PER_S, Array, require
from ....fusion.filter import UNRESOLVED_SHARE
from ....geometry import invert
from ..adjustment import add_projections, optimized_poses
from ..structure import Structure
from ..views import View
from .loops import Loop
from .session import Session

# Odometry's drift between keyframes, as sigmas after one metre.
_ODOMETRY_SIGMAS = np.array([math.radians(0.1)] * 3 + [0.015] * 3)
_MIN_STEP = 0.05
_LOOP_FLOOR_SIGMAS = np.array([math.radians(0.2)] * 3 + [0.02] * 3)
_LOOP_CAUCHY_SIGMAS = 3.0
_FALSE_LOOP_CHI2 = 40.0
_ODOMETRY_SLACK = 3.0  # beside the measurements that it came from, odometry is only a safety net
_IMU_NOISE_MARGIN = 2.0
_BIAS_SIGMA = 0.1


class Graph:
    """Keyframes are numbered through the sessions in order."""

    def __init__(
        self, sessions: Mapping[int, Session], fixed_poses: Array | None, gravity: float
    ) -> None:
        """A loop to a part that is no session is one to an existing map's `fixed_poses`."""
        self._gtsam = require("gtsam", "mapping")
        self._sessions = sessions
        self._fixed = fixed_poses
        self._gravity = gravity
        starts = np.cumsum([0, *(len(session.keyframes) for session in sessions.values())])
        self.first_keyframe = dict(zip(sessions, starts.tolist(), strict=False))
        self._key = self._gtsam.symbol_shorthand.X

    def solve_poses(self, poses: Array, loops: Sequence[Loop]) -> tuple[Array, list[Loop]]:
        """Solve, drop the loops that the rest contradicts, and solve again."""
        for _ in range(2):
            graph, values = self._pose_graph(poses, loops, 1.0)
            poses = optimized_poses(graph, values, len(poses), 30)
            values = self._pose_graph(poses, [], 1.0)[1]
            loops = [
                x for x in loops if 2 * self._loop_factor(x, False).error(values) < _FALSE_LOOP_CHI2
            ]
        return poses, list(loops)

    def adjust(
        self,
        poses: Array,
        loops: Sequence[Loop],
        views: Sequence[View],
        keyframe_of_view: Array,
        structure: Structure,
    ) -> Array:
        graph, values = self._pose_graph(poses, loops, _ODOMETRY_SLACK)
        for part, session in self._sessions.items():
            self._add_inertial(graph, values, session, self.first_keyframe[part], poses)
        add_projections(graph, values, views, keyframe_of_view, structure, np.zeros(3))
        return optimized_poses(graph, values, len(poses), 15)

    def _pose_graph(self, poses: Array, loops: Sequence[Loop], slack: float) -> tuple[Any, Any]:
        gtsam, key = self._gtsam, self._key
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for k, T in enumerate(poses):
            values.insert(key(k), gtsam.Pose3(T))
        for part, session in self._sessions.items():
            first, own = self.first_keyframe[part], session.poses
            for k, step in enumerate(invert(own[:-1]) @ own[1:], first):
                sigmas = (
                    slack * _ODOMETRY_SIGMAS * math.sqrt(max(math.hypot(*step[:3, 3]), _MIN_STEP))
                )
                graph.add(
                    gtsam.BetweenFactorPose3(
                        key(k),
                        key(k + 1),
                        gtsam.Pose3(step),
                        gtsam.noiseModel.Diagonal.Sigmas(sigmas),
                    )
                )
            for k in range(first, first + len(own)):
                self._add_level_prior(graph, k, poses[k], is_origin=k == 0 and self._fixed is None)
        for loop in loops:
            graph.add(self._loop_factor(loop, True))
        return graph, values

    def _add_level_prior(self, graph: Any, k: int, T: Array, is_origin: bool) -> None:
        """Keeps a keyframe as level as the odometry had it. The origin also keeps place and yaw."""
        free = 1e-4 if is_origin else 1e3
        sigmas, axes = np.array([math.radians(3)] * 2 + [free] * 4), np.kron(np.eye(2), T[:3, :3])
        noise = self._gtsam.noiseModel.Gaussian.Information(axes.T @ np.diag(sigmas**-2) @ axes)
        graph.add(self._gtsam.PriorFactorPose3(self._key(k), self._gtsam.Pose3(T), noise))

    def _loop_factor(self, loop: Loop, is_robust: bool) -> Any:
        gtsam, models = self._gtsam, self._gtsam.noiseModel
        # A narrow view leaves a swing about the scene free, in which turn and shift err together.
        turn_first = np.roll(loop.covariance, 3, axis=(0, 1))
        noise = models.Gaussian.Covariance(turn_first + np.diag(_LOOP_FLOOR_SIGMAS**2))
        noise = (
            models.Robust(models.mEstimator.Cauchy(_LOOP_CAUCHY_SIGMAS), noise)
            if is_robust
            else noise
        )
        query = self._key(self.first_keyframe[loop.query[0]] + loop.query[1])
        (part, place) = loop.place
        if part in self._sessions:
            return gtsam.BetweenFactorPose3(
                self._key(self.first_keyframe[part] + place),
                query,
                gtsam.Pose3(loop.T_place_query),
                noise,
            )
        assert self._fixed is not None
        return gtsam.PriorFactorPose3(
            query, gtsam.Pose3(self._fixed[place] @ loop.T_place_query), noise
        )

    def _preintegration_settings(self, session: Session) -> Any:
        """White noise as the filter takes it: the calibration's, and what falls between samples."""
        noise, period = session.imu_noise, np.median(np.diff(session.imu_stamps_ns)) / NS_PER_S
        jumps2 = (np.diff(session.imu, axis=0) ** 2).mean(axis=0).reshape(2, 3).sum(axis=1)
        white = np.array([noise.gyroscope_noise_density, noise.accelerometer_noise_density])
        gyro, accel = _IMU_NOISE_MARGIN**2 * (white**2 + UNRESOLVED_SHARE * period * jumps2)
        settings = self._gtsam.PreintegrationParams.MakeSharedU(self._gravity)
        settings.setGyroscopeCovariance(gyro * np.eye(3))
        settings.setAccelerometerCovariance(accel * np.eye(3))
        settings.setIntegrationCovariance(1e-8 * np.eye(3))
        return settings

    def _add_inertial(
        self, graph: Any, values: Any, session: Session, first: int, poses: Array
    ) -> None:
        gtsam = self._gtsam
        settings = self._preintegration_settings(session)
        noise = session.imu_noise
        X = self._key
        V = gtsam.symbol_shorthand.V
        B = gtsam.symbol_shorthand.B
        Bias = gtsam.imuBias.ConstantBias
        imu_times = (session.imu_stamps_ns - session.keyframes[0].stamp_ns) / NS_PER_S
        times = (
            np.array(
                [(k.stamp_ns - session.keyframes[0].stamp_ns) / NS_PER_S for k in session.keyframes]
            )
            + session.states[-1, 9]
        )
        walks = np.repeat([noise.accelerometer_random_walk, noise.gyroscope_random_walk], 3)
        graph.add(
            gtsam.PriorFactorConstantBias(
                B(first), Bias(), gtsam.noiseModel.Isotropic.Sigma(6, _BIAS_SIGMA)
            )
        )
        for k, (state, start) in enumerate(zip(session.states, times, strict=True), first):
            bias = Bias(state[6:9], state[3:6])
            values.insert(V(k), poses[k, :3, :3] @ state[:3])
            values.insert(B(k), bias)
            if k - first + 1 == len(times):
                break
            end = times[k - first + 1]
            integrated = gtsam.PreintegratedImuMeasurements(settings, bias)
            low, high = np.searchsorted(imu_times, [start + 1e-5, end - 1e-5])
            edges = np.concatenate([[start], imu_times[low:high], [end]])
            near = slice(max(low - 1, 0), high + 1)
            readings = np.array(
                [
                    np.interp((edges[1:] + edges[:-1]) / 2, imu_times[near], column)
                    for column in session.imu[near].T
                ]
            ).T
            for reading, seconds in zip(readings, np.diff(edges), strict=True):
                integrated.integrateMeasurement(reading[3:], reading[:3], seconds)
            graph.add(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), integrated))
            drift = gtsam.noiseModel.Diagonal.Sigmas(walks * math.sqrt(end - start))
            graph.add(gtsam.BetweenFactorConstantBias(B(k), B(k + 1), Bias(), drift))
