"""The update from satellite fixes, in a georeferenced map.

Most of a fix's error lasts for about a minute, so it is a state, and does not average out. So are
the antenna's place on the robot, and how late the fixes are stamped.
"""

import math
from collections import deque

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    chi2_limit,
    make_transform,
    skew,
    yaw_rotation,
)
from ...messages import GnssFix
from ..filter import Vector
from ..integrity import FIXES_DISAGREE, REFUSED_FIXES_OF_A_CONFLICT
from ..step import Step
from .measurement import Context

_INTERVAL_NS = int(0.45 * NS_PER_S)  # closer fixes share even their quick errors
_SLOW_TIME_S, _QUICK_SHARE = 60.0, 0.3
_ANTENNA_SIGMA, _DELAY_SIGMA_S = 0.5, 0.1
_SOUND_REJECTED = 0.001
_MAX_HEADING_SIGMA = math.radians(4)
_KEPT_FIXES = 40


class GnssUpdate:
    """Fixes with a height may also find the pose, if that is within `max_position_sigma`."""

    is_global = True

    def __init__(self, context: Context) -> None:
        self._context, self._filter, self._state = context, context.filter, context.filter.state
        self._slow, self._antenna = Vector(np.zeros(3)), Vector(np.zeros(3))  # the first in sigmas
        self._delay, self._last_ns, self._rejected = Vector(np.zeros(1)), 0, 0
        self._path: deque[tuple[Array, Array]] = deque(maxlen=_KEPT_FIXES)  # in the world and map

    def update(self, step: Step) -> None:
        now_ns, status = self._filter.motion.stamp_ns, self._context.status
        since_ns = max(self._last_ns + _INTERVAL_NS, now_ns - NS_PER_S // 2)
        if not (fixes := self._context.sensors.fixes.between(since_ns, now_ns)):
            return
        fix = fixes[-1]
        self._age_errors(fix.stamp_ns)
        if status.trusts_anchor or any(outcome.placement for outcome in step.outcomes):
            self._path.clear()
        elif np.isfinite(fix.position).all() and self._place_anchor(fix):
            step.is_placed_by_fixes = True
        else:
            return
        self._measure(fix)
        step.fixes_refused = self._rejected

    def _age_errors(self, stamp_ns: int) -> None:
        if not self._last_ns:
            self._state.add(self._slow, np.eye(3))
            self._state.add(self._antenna, _ANTENNA_SIGMA**2 * np.eye(3))
            self._state.add(self._delay, _DELAY_SIGMA_S**2 * np.eye(1))
        kept = math.exp((self._last_ns - stamp_ns) / NS_PER_S / _SLOW_TIME_S)
        self._slow.value, self._last_ns = kept * self._slow.value, stamp_ns
        J = self._state.jacobian({self._slow: kept * np.eye(3)})
        self._state.transform(self._slow, J, (1 - kept**2) * np.eye(3))

    def _seconds_to(self, fix: GnssFix) -> float:
        return (fix.stamp_ns - self._filter.motion.stamp_ns) / NS_PER_S - self._delay.value[0]

    def _measure(self, fix: GnssFix) -> None:
        filter_, context = self._filter, self._context
        T_map_imu, J = filter_.map_pose_jacobian()
        R, seconds = T_map_imu[:3, :3], self._seconds_to(fix)
        velocity = R @ filter_.motion.T_world_imu[:3, :3].T @ filter_.motion.velocity
        lever = R @ self._antenna.value + seconds * velocity
        H = J[:3] - skew(lever) @ J[3:]
        H += self._state.jacobian(
            {self._slow: np.diag(fix.sigmas), self._antenna: R, self._delay: -velocity[:, None]}
        )
        residual = fix.position - T_map_imu[:3, 3] - lever - fix.sigmas * self._slow.value
        # Stamps jitter by some milliseconds, which at speed is more than a good fix's noise.
        sigmas, rows = np.hypot(_QUICK_SHARE * fix.sigmas, 0.02 * velocity), np.isfinite(residual)
        limit = chi2_limit(rows.sum(), _SOUND_REJECTED)
        is_used = self._state.update((H / sigmas[:, None])[rows], (residual / sigmas)[rows], limit)
        context.counts["fixes used" if is_used else "fixes rejected"] += 1
        self._rejected = 0 if is_used else self._rejected + 1
        is_conflict = self._rejected >= REFUSED_FIXES_OF_A_CONFLICT
        context.problems["fixes"] = FIXES_DISAGREE if is_conflict else ""

    def _place_anchor(self, fix: GnssFix) -> bool:
        """Place the anchor if the fixes' path gives the heading, and has the odometry's shape."""
        motion, context = self._filter.motion, self._context
        place = motion.T_world_imu[:3, 3] + self._seconds_to(fix) * motion.velocity
        self._path.append((place, fix.position))
        in_world, in_map = np.array(self._path).transpose(1, 0, 2)
        sigma = math.hypot(_QUICK_SHARE * fix.sigmas[:2].max(), _ANTENNA_SIGMA)
        spread = np.linalg.norm((in_world - in_world.mean(axis=0))[:, :2])
        widest = math.hypot(
            fix.sigmas.max(), _ANTENNA_SIGMA, _DELAY_SIGMA_S * math.hypot(*motion.velocity)
        )
        is_sharp = 1.3 * widest < context.sensors.config.max_position_sigma
        if len(in_map) < 3 or sigma > _MAX_HEADING_SIGMA * spread or not is_sharp:
            return False
        turns = [(each - each.mean(axis=0))[:, :2] @ [1, 1j] for each in (in_map, in_world)]
        yaw = float(np.angle(np.vdot(*turns)))
        misses = np.abs(turns[0] * np.exp(1j * yaw) - turns[1])
        if (misses**2).sum() > sigma**2 * chi2_limit(2 * len(misses), _SOUND_REJECTED) + (
            0.1 * spread
        ) ** 2:
            return False
        R = yaw_rotation(yaw)
        sigmas = np.array([*[10 * widest] * 3, 1.5 * _MAX_HEADING_SIGMA])
        newest = len(self._filter.clones) - 1
        self._filter.set_anchor(make_transform(R, place - R @ fix.position), newest, sigmas)
        return True
