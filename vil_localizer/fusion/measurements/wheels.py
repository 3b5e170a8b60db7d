"""The update from wheels: how far the base went and turned, and that it did not slide or lift.

The chord of a short arc lies along the heading at its middle, which the gyroscope knows well. So
the way is compared in the base's axes at that moment.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import NS_PER_S, Array
from ...config import Config
from ...geometry import chi2_limit, exp_rotation, log_rotation, skew, with_error
from ...messages import WheelSample
from ..filter import Clones, Readings, Vector
from ..step import Step
from .measurement import Context

_INTERVAL_NS, _MAX_GAP_NS, _MOST_WAITING = NS_PER_S // 5, NS_PER_S // 4, 4
_SLIP_CHI2 = chi2_limit(1, 0.001)
# Rows are forward, sideways, up and yaw. The errors that the readings' scatter does not show:
_LEAST_SIGMAS = np.array([5e-4, 5e-4, 5e-4, 1e-3])
_BY_METRE = {
    "differential": np.array([0.02, 0.03, 0.02, 0.03]),
    "ackermann": np.array([0.005, 0.01, 0.01, 0.003]),
    "omnidirectional": np.array([0.05, 0.05, 0.02, 0.05]),
}
_BY_RADIAN = np.array([0.01, 0.03, 0.0, 0.1])
_SCALE_SIGMAS = np.array([0.05, 0.05, 0.3])  # a skid-steered base turns far less than its wheels
_SCALE_HOLDS = np.array([0.02, 0.02, 1.0])
_SCALE_WALKS = np.array([5e-4, 5e-4, 5e-3])  # over a metre, as the ground changes
_PLACE_SIGMA = 0.05
_TURN_SIGMA, _DELAY_SIGMA_S = math.radians(3), 0.05
_SLIPS_OF_A_FAULT = 15
DISAGREE = "the wheels disagree with camera and IMU; check their unit, sign and the base's frame"


class Travel(NamedTuple):
    """How far the base went forward and sideways, and how far it turned."""

    way: Array
    scatter: Array  # the sigmas that the readings' own noise gives it


def base_place_sigma(config: Config) -> float:
    """The sigma of the base's place along x. A car's base frame is often not on its rear axle."""
    return 0.5 if config.wheel_base == "ackermann" else _PLACE_SIGMA


def wheel_travel(wheels: Readings[WheelSample], start_ns: int, end_ns: int) -> Travel | None:
    """The travel in that time, if readings cover it. Each is the mean since the one before."""
    samples = wheels.between(start_ns - _MAX_GAP_NS, end_ns + _MAX_GAP_NS)
    stamps = np.array([sample.stamp_ns - start_ns for sample in samples], np.int64)
    seconds = np.diff(stamps.clip(0, end_ns - start_ns)) / NS_PER_S
    is_covered = len(stamps) > 1 and stamps[0] <= 0 and stamps[-1] >= end_ns - start_ns
    if not is_covered or np.diff(stamps)[seconds > 0].max() > _MAX_GAP_NS:
        return None
    rates = np.array([(s.speed, s.side_speed, s.yaw_rate) for s in samples])
    noise = np.sqrt((np.diff(rates, axis=0) ** 2).mean(axis=0) / 2)
    return Travel(seconds @ rates[1:], noise * np.linalg.norm(seconds))


def base_travel(poses: Array, T_imu_base: Array) -> tuple[Array, Array, Array]:
    """Between two poses of the IMU: forward, sideways, up and yaw. Also its derivatives by their
    twists, and by a shift and a turn of the mount along the IMU's axes.
    """
    first, last = poses @ T_imu_base
    turn, chord = log_rotation(first[:3, :3].T @ last[:3, :3]), last[:3, 3] - first[:3, 3]
    to_middle = (first[:3, :3] @ exp_rotation(turn / 2)).T
    by_poses, by_mount, way = np.zeros((4, 2, 6)), np.zeros((4, 6)), to_middle @ chord
    for k, sign in enumerate((-1, 1)):
        by_poses[:3, k, :3] = -sign * to_middle @ skew(first[:3, 3] + chord / 2)
        by_poses[:3, k, 3:], by_poses[3, k, :3] = sign * to_middle, sign * to_middle[2]
    by_mount[:3, :3] = to_middle @ (poses[1] - poses[0])[:3, :3]
    by_mount[:, 3:] = np.vstack([skew(way), skew(turn)[2]]) @ T_imu_base[:3, :3].T
    return np.append(way, turn[2]), by_poses.reshape(4, 12), by_mount


class WheelUpdate:
    """Keeps clones of its own, until the wheels' readings have reached them."""

    is_global = False

    def __init__(self, context: Context) -> None:
        self._context, self._filter, self._state = context, context.filter, context.filter.state
        self._kind = context.sensors.config.wheel_base
        self._poses, self._is_declared, self._slips = Clones(), False, 0
        self._has_side_speed = self._is_fitting = False
        self.scales, self.mount, self.delay = (
            Vector(np.ones(3)),
            Vector(np.zeros(6)),
            Vector(np.zeros(1)),
        )

    def update(self, step: Step) -> None:
        sensors, poses, motion = self._context.sensors, self._poses, self._filter.motion
        if sensors.T_imu_base is None or not sensors.wheels.reach(motion.stamp_ns - NS_PER_S):
            return
        if not self._is_declared:
            self._declare(sensors.T_imu_base)
        if not poses.stamps_ns or motion.stamp_ns - poses.stamps_ns[-1] >= 0.95 * _INTERVAL_NS:
            J = self._filter.motion_jacobian()
            poses.append(motion.stamp_ns, motion.T_world_imu, self._filter.twist_rate)
            self._state.extend(poses, J)
        delay_ns = round(self.delay.value[0] * NS_PER_S)
        while len(poses) > 1 and (
            sensors.wheels.reach(poses.stamps_ns[1] + delay_ns) or len(poses) > _MOST_WAITING
        ):
            start_ns, end_ns = (stamp_ns + delay_ns for stamp_ns in poses.stamps_ns[:2])
            self._is_fitting = False
            if travel := wheel_travel(sensors.wheels, start_ns, end_ns):
                self._measure(travel, with_error(sensors.T_imu_base, self.mount.value))
            poses.drop_oldest()
            self._state.marginalize(poses, np.arange(6))
        step.wheels_fit = self._is_fitting

    def _declare(self, T_imu_base: Array) -> None:
        """Add the wheels' blocks when they are first heard, so a rig without them pays nothing."""
        mount, ahead = np.diag(np.repeat([_PLACE_SIGMA, _TURN_SIGMA], 3) ** 2), T_imu_base[:3, 0]
        mount[:3, :3] += base_place_sigma(self._context.sensors.config) ** 2 * np.outer(
            ahead, ahead
        )
        self._state.add(self.scales, np.diag(_SCALE_SIGMAS**2))
        # At a steady speed nothing shows the scale, and linearization errors would walk it.
        self._state.hold(self.scales, np.diag(_SCALE_HOLDS**2))
        self._state.add(self.mount, mount)
        self._state.add(self.delay, np.eye(1) * _DELAY_SIGMA_S**2)
        self._state.add(self._poses, np.empty((0, 0)))
        self._is_declared = True

    def _measure(self, travel: Travel, T_imu_base: Array) -> None:
        poses, read = self._poses, [0, 1, 3]
        way, by_poses, by_mount = base_travel(poses.poses[:2], T_imu_base)
        metres, scales = float(np.linalg.norm(way[:2])), self.scales.value
        self._state.add_noise(self.scales, np.diag(_SCALE_WALKS**2 * metres))
        # The readings are the true way times the scales, so that no noise is in a derivative.
        gains, measured, scatter = np.ones(4), np.zeros(4), np.zeros(4)
        gains[read], measured[read], scatter[read] = scales, *travel
        gains[:2] /= np.sinc(way[3] / (2 * np.pi))  # an arc is longer than its chord
        by_own_poses, by_scales = np.zeros((4, poses.size)), np.zeros((4, 3))
        by_own_poses[:, :12] = gains[:, None] * by_poses
        self._has_side_speed |= bool(travel.way[1])
        by_scales[read, range(3)] = way[read] * [1, self._has_side_speed, 1]
        by_delay = -(by_own_poses[:, :12] @ poses.rates[:2].ravel())[:, None]
        H = self._state.jacobian(
            {
                poses: by_own_poses,
                self.mount: gains[:, None] * by_mount,
                self.scales: by_scales,
                self.delay: by_delay,
            }
        )
        sigmas = np.linalg.norm(
            [_LEAST_SIGMAS, scatter, metres * _BY_METRE[self._kind], way[3] * _BY_RADIAN], axis=0
        )
        H, residual = H / sigmas[:, None], (measured - gains * way) / sigmas
        fits = residual**2 < _SLIP_CHI2 * (1 + self._state.spread(H).diagonal())
        fits[1] &= self._has_side_speed or self._kind != "omnidirectional"
        self._note(is_slipping=not fits[0])
        if fits[0]:  # a bump or a skid spoils only its own row
            self._state.update(H[fits], residual[fits])

    def _note(self, is_slipping: bool) -> None:
        self._is_fitting = not is_slipping
        self._context.counts["wheel slips" if is_slipping else "wheel updates"] += 1
        self._slips = (
            min(self._slips + 1, 2 * _SLIPS_OF_A_FAULT) if is_slipping else max(self._slips - 1, 0)
        )
        self._context.problems["wheels"] = DISAGREE if self._slips >= _SLIPS_OF_A_FAULT else ""
