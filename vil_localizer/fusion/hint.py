"""A rough pose from the user, held until a filter can take it over."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import NS_PER_S, Array
from ..config import Config
from ..geometry import OPTICAL_AXES, Rig, invert, make_transform
from ..messages import Bookmark, Estimate
from .filter import Filter, Sensors

_USUAL_HEIGHT = 0.8
_UNSEEN_SPEED = 1.0  # how fast its sigma grows while no filter follows the robot
_LEAST_UNSEEN_SPEED = 0.1  # even a robot that stood still may have moved since
_TURNING_RADIUS = 3.0
_LONGEST_WAIT_FOR_IMU_NS = 5 * NS_PER_S
_RECKONING_ACCELERATION_SIGMA = 0.03
_STEADY_S = 0.2
_RECKONING_SHARE = 0.03  # of the way back, since a new filter knows its speed only so well


def usual_sigmas(config: Config) -> Array:
    return np.array(
        [*[config.initial_position_sigma] * 3, math.radians(config.initial_yaw_sigma_deg)]
    )


def read_rough_pose(
    T_map_base: Array, covariance: Array, T_imu_base: Array | None, rig: Rig, config: Config
) -> tuple[Array, Array]:
    """The IMU's pose and its sigmas of x, y, z and yaw, from a ROS pose with covariance.

    RViz's arrow lies on the floor, with no variance for z, roll or pitch. Its height is then taken
    as unknown. With no `T_imu_base`, its direction is the one in which the camera looks.
    """
    variances = np.nan_to_num(covariance.diagonal())
    sigmas = np.where(
        variances[[0, 1, 2, 5]] > 0, np.sqrt(np.abs(variances[[0, 1, 2, 5]])), usual_sigmas(config)
    )
    is_arrow = T_map_base[2, 3] == 0 and T_map_base[2, 2] > 1 - 1e-9 and not variances[2:5].any()
    if T_imu_base is not None:
        T_map_imu = T_map_base @ invert(T_imu_base)
        sigmas[2] = _USUAL_HEIGHT if is_arrow else sigmas[2]
        return T_map_imu, sigmas
    if not is_arrow:
        return T_map_base, sigmas
    R_base_imu = OPTICAL_AXES @ rig.lead.T_imu_camera[:3, :3].T
    sigmas[2] = _USUAL_HEIGHT
    return T_map_base @ make_transform(R_base_imu, np.array([0, 0, _USUAL_HEIGHT])), sigmas


def _slip(T_world_then: Array, filter_: Filter) -> float:
    return _RECKONING_SHARE * math.dist(T_world_then[:3, 3], filter_.motion.T_world_imu[:3, 3])


@dataclass
class PoseHint:
    T_map_imu: Array
    sigmas: Array  # x, y, z, yaw
    stamp_ns: int | None = None  # of the first image that follows the hint
    speed: float = _UNSEEN_SPEED
    _first_image_ns: int | None = None

    def note_image(self, stamp_ns: int) -> None:
        self._first_image_ns = self._first_image_ns or stamp_ns

    def date(self, stamp_ns: int) -> None:
        """Called with the first usable image. An earlier one may have come before the IMU."""
        first_ns = self._first_image_ns or stamp_ns
        is_sound = 0 <= stamp_ns - first_ns < _LONGEST_WAIT_FOR_IMU_NS
        self.stamp_ns = self.stamp_ns or (first_ns if is_sound else stamp_ns)

    @staticmethod
    def from_bookmark(bookmark: Bookmark, config: Config) -> "PoseHint | None":
        if not np.isfinite(bookmark.T_map_imu).all():
            return None
        speed = max(bookmark.speed, _LEAST_UNSEEN_SPEED)
        return PoseHint(bookmark.T_map_imu, usual_sigmas(config), bookmark.stamp_ns, speed)

    def covariance_at(self, stamp_ns: int) -> Array:
        """The hint's covariance at a later time, while no filter follows the robot."""
        drift = self.speed * abs(stamp_ns - (self.stamp_ns or stamp_ns)) / NS_PER_S
        return np.diag((self.sigmas[[0, 1, 2, 3, 3, 3]] + drift) ** 2)

    def in_world(self, sensors: Sensors, filter_: Filter) -> tuple[Array, Array]:
        """The filter's pose when the hint held, and sigmas that allow for getting back there."""
        state, clones = filter_.motion, filter_.clones.stamps_ns
        if self.stamp_ns in clones:
            T_world_imu = filter_.clones.poses[clones.index(self.stamp_ns)]
            return T_world_imu, np.hypot(self.sigmas, [_slip(T_world_imu, filter_)] * 3 + [0])
        wanted_ns = (self.stamp_ns or clones[-1]) + filter_.time_offset_ns
        first_ns, _ = sensors.motion.span_ns or (state.stamp_ns, 0)
        past_ns = min(max(wanted_ns, first_ns), state.stamp_ns)
        drift = 0.5 * _RECKONING_ACCELERATION_SIGMA * ((state.stamp_ns - past_ns) / NS_PER_S) ** 2
        unseen = self.speed * max(past_ns - wanted_ns, 0) / NS_PER_S
        T_world_imu = sensors.motion.pose_before(state, past_ns)
        # Before the first IMU sample, the speed is taken to have been what it is now.
        before_imu_s = min(max(past_ns - wanted_ns, 0) / NS_PER_S, _STEADY_S)
        T_world_imu[:3, 3] -= before_imu_s * state.velocity
        drift += _slip(T_world_imu, filter_)
        sigmas = np.hypot(self.sigmas, [drift + unseen] * 3 + [unseen / _TURNING_RADIUS])
        return T_world_imu, sigmas


class Hints:
    """Where to look next. `latest` is the last estimate of the running filter."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self.clear()

    def clear(self) -> None:
        self.waiting: PoseHint | None = None  # for a filter to take it
        self._given: PoseHint | None = None  # the user's, kept for a refit or a bag that loops
        self.latest: Estimate | None = None

    def give(self, T_map_imu: Array, sigmas: Array | None) -> None:
        sigmas = usual_sigmas(self._sensors.config) if sigmas is None else np.asarray(sigmas)
        self.waiting = self._given = PoseHint(T_map_imu, sigmas)

    def note_image(self, stamp_ns: int) -> None:
        if self.waiting:
            self.waiting.note_image(stamp_ns)

    def resume(self, bookmark: Bookmark) -> None:
        """The user's hint still holds only if the robot has not left it."""
        config = self._sensors.config
        has_left = np.linalg.norm(bookmark.T_odom_imu[:3, 3]) > config.initial_position_sigma
        initial = None if has_left else self.waiting
        self.waiting = PoseHint.from_bookmark(bookmark, config) or initial

    def keep_last_pose(self) -> None:
        if self.waiting is None and self.latest and (bookmark := self.latest.bookmark()):
            self.waiting = PoseHint.from_bookmark(bookmark, self._sensors.config)

    def keep_place(self) -> None:
        """Keep the last pose, or else the user's hint, for a filter that takes over at once."""
        self.keep_last_pose()
        self.waiting = self.waiting or self._given

    def rewind(self, stamp_ns: int) -> None:
        """Time went back to this stamp. An initial pose for that moment holds again."""
        hint = self._given
        holds = hint is not None and abs((hint.stamp_ns or stamp_ns) - stamp_ns) < NS_PER_S
        self.waiting = hint if holds else None

    def take(self, stamp_ns: int, has_filter: bool, is_anchored: bool) -> PoseHint | None:
        """The hint that the filter is to take at this frame, if any."""
        if (hint := self.waiting) is None:
            return None
        # A filter that started from a map answer knows better than a hint from before it.
        is_outdated = hint.stamp_ns is not None and is_anchored
        hint.date(stamp_ns)
        self.waiting = None if has_filter else hint
        return hint if has_filter and not is_outdated else None
